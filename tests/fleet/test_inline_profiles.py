"""The keys of a profile file, under a fleet file's `meter`."""

import pytest

from emcm.controller.inventory.files import read_marriages
from emcm.controller.inventory.snapshot import list_devices
from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.fleet.imported_devices import import_marriages
from emcm.kernel.errors import InputError
from emcm.models.profile_file import load_profile
from emcm.models.profile_inline import base_name
from emcm.scenario.file import parse_scenario
from emcm.scenario.soak.draft import ScenarioDraft
from emcm.scenario.soak.own_inputs import own_fleet
from tests.helpers.fleet import A
from tests.helpers.meter_port import MODELS, Rig
from tests.helpers.metering import Metered, reprogram

LAYOUT = "format 1\ntable MT300 Extra\n  LEVEL UINT16\n"


def fleet_of(*meters, folder=None, settings=""):
    text = settings + "\nendpoints:\n" + "".join(f"- meter: {{{keys}}}\n" for keys in meters)
    return parse_fleet_config(text, folder=folder) if folder else parse_fleet_config(text)


def profile_of(keys, folder=None):
    return fleet_of(keys, folder=folder).specs[0].meter


@pytest.mark.parametrize(
    "keys",
    [
        "firmware_version: 5, model: kV2x, format: 1",
        "mode: demand-lp, byte_order: big, price_tier: 1",
        "tables: {ST6: {fields: {TARIFF_ID: OLD}}, MT67: {absent: true}}, actions: {MP70: accept}",
        "layouts: extra.layout, tables: {MT300: {fields: {LEVEL: 7}, writable: true}}",
        "mode: own, modes: {own: {volts: 120}}",
    ],
)
@pytest.mark.parametrize("word", ["profile", "extends"])
def test_they_make_the_meter_that_a_file_would(tmp_path, word, keys):
    (tmp_path / "extra.layout").write_text(LAYOUT)
    (tmp_path / "same.yaml").write_text(f"{{extends: kv2c, {keys}}}")
    inline, in_file = profile_of(f"{word}: kv2c, {keys}", tmp_path), load_profile("same.yaml", tmp_path)
    for part in ("tables", "mode", "writable", "live", "guards", "actions", "service", "price_tier"):
        assert getattr(inline, part) == getattr(in_file, part)
    assert inline.tables != load_profile("kv2c").tables
    assert base_name(inline) == "kv2c"


def test_a_g3_entry_and_a_scenario_take_them_too():
    g3 = parse_fleet_config("endpoints: [{kind: g3, meter: {volts: 120}}]").g3
    assert g3.specs[0].profile.service.volts == 120
    scenario = parse_scenario("fleet: {endpoints: [{meter: {volts: 120}}]}\nsteps: [{wait: 1m}]", "s.yaml")
    assert scenario.config.specs[0].meter.service.volts == 120


def test_keys_that_mean_the_same_are_one_profile():
    first, same, *others = fleet_of(
        "profile: kv2c, mode: demand, firmware_version: 5, history: 1d",
        'history: 24h, firmware_version: 0x05, profile: "KV2C:Demand", format: 1, user: someone',
        "profile: kv2c, mode: demand, firmware_version: 6, history: 1d",
        "profile: kv2c, firmware_version: 5, history: 1d",
        "profile: i210c, mode: demand, firmware_version: 5, history: 1d",
    ).specs
    assert same.meter is first.meter
    assert len({spec.meter_name for spec in (first, *others)}) == 4


def test_the_name_that_states_store_never_changes():
    keys = "profile: kv2c, firmware_version: 5, tables: {ST6: {fields: {TARIFF_ID: OLD}}, MT9: {hex: 01}}"
    assert profile_of(keys).name == "kv2c+eaf7f3e5a862"


@pytest.mark.parametrize(
    ("lines", "line", "words"),
    [
        (["profile: kv2c", "firmware_versoin: 5"], 4, "did you mean 'firmware_version'"),
        (["pasword_env: X"], 3, "did you mean 'password_env'"),
        (["profile: kv2c", "firmware_version: 300"], 4, "0 to 255"),
        (["model:"], 3, "has no value"),
        (["tables:", "  ST6:", "    fields:", "      TARIF_ID: X"], 6, "TARIFF_ID"),
        (["profile: kv2c", "mode: demnad"], 4, "did you mean 'demand'"),
        (["model: X", "profile: kv2c:demnad"], 4, "did you mean 'demand'"),
        (["profile: kv2c:demand", "mode: tou"], 4, "also given"),
        (["model: X", "profile: kv3c"], 4, "did you mean 'kv2c'"),
        (["model: X", "extends: kv3c"], 4, "did you mean 'kv2c'"),
        (["profile: kv2c", "extends: i210"], 4, "mean the same"),
        (["model: X", "layouts: [lost.layout]"], 4, "does not exist"),
        (["port: /dev/null", "byte_order: big"], 4, "is for an emulated meter"),
        (["port: /dev/null", "extends: kv2c"], 4, "is for an emulated meter"),
        (["profile: kv2c", "tables: {MT111: {absent: true}}"], 2, "kv2c.yaml:"),
    ],
)
def test_a_mistake_is_refused_with_the_fleet_files_line(lines, line, words):
    with pytest.raises(InputError, match=words) as caught:
        parse_fleet_config("endpoints:\n- meter:\n" + "".join(f"    {each}\n" for each in lines))
    assert (caught.value.file, caught.value.line) == ("fleet.yaml", line)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_shows_the_same_values_in_either_byte_order(model):
    little, big = Rig(model), Rig(model)
    big.meter.profile = profile_of(f'profile: "{model}", byte_order: big')
    assert big.meter.profile.config.order == "big"
    assert big.bytes("ST23") != little.bytes("ST23")
    for table in little.layouts.config.tables & little.layouts.catalog.tables.keys() - {0, 64}:
        first, second = (
            rig.layouts.shape(table).decode(rig.meter.read(table, rig.now_us)) for rig in (little, big)
        )
        assert first == second, table
    if 64 in little.layouts.config.tables:
        assert big.intervals() == little.intervals()


async def test_metering_reads_the_same_in_either_byte_order(tmp_path):
    models = ("generic", "kv2c", "i210", "i210c", "sgm3000")
    values = {}
    for order in ("little", "big"):
        config = fleet_of(
            *(f"profile: {name}, byte_order: {order}" for name in models), settings="metering: on"
        )
        async with open_fleet(config, tmp_path / order) as fleet:
            rig = Metered(fleet)
            await rig.wait("40m")
            values[order] = [
                [each.value for each in await rig.readings("interval", address=a)] for a in fleet.specs
            ]
    assert values["big"] == values["little"]
    assert all(values["big"])


async def test_a_stored_meter_lasts_until_its_keys_change(tmp_path):
    async with open_fleet(fleet_of("profile: kv2c, byte_order: big"), tmp_path) as fleet:
        reprogram(Metered(fleet), "ST13.INTERVAL_VALUE[0].INT_LENGTH", 30)
        await fleet.committed()
    for keys, minutes in [("byte_order: BIG, profile: kv2c", 30), ("profile: kv2c, byte_order: little", 15)]:
        async with open_fleet(fleet_of(keys), tmp_path) as fleet:
            assert Metered(fleet).value("ST13.INTERVAL_VALUE[0].INT_LENGTH") == minutes


async def test_the_exported_meter_type_imports_again(tmp_path):
    config = fleet_of("profile: kv2c, firmware_version: 5", "profile: kv2c, firmware_version: 6")
    sheet = tmp_path / "devices.csv"
    async with open_fleet(config, tmp_path / "state") as fleet:
        devices = await list_devices(fleet.store, "all")
        rows = [f"{each['endpoint']},{each['meter_serial']},{each['meter_type']}" for each in devices]
        added = f"{A + 9},NEW1,{devices[0]['meter_type']}"
        sheet.write_text("\n".join(["endpoint,meter_serial,meter_type", *rows, added]))
        imported = await import_marriages(fleet, read_marriages(sheet))
        assert (imported["unchanged"], imported["added"], imported["changed"]) == (2, 1, 0)
    async with open_fleet(config, tmp_path / "state") as fleet:
        assert Metered(fleet).value("ST1.FW_VERSION_NUMBER", A + 9) == 5


def test_a_replay_file_has_the_same_fleet_from_any_folder(tmp_path):
    (tmp_path / "extra.layout").write_text(LAYOUT)
    (tmp_path / "fleet.yaml").write_text("""
endpoints:
  - radio: {loss: 40%}
    meter:
      profile: kv2c
      layouts: [common, extra.layout]
      tables: {MT300: {fields: {LEVEL: 7}}, ST13: {fields: {"INTERVAL_VALUE[0].INT_LENGTH": 30}}}
""")
    data, config = own_fleet(tmp_path / "fleet.yaml")
    text = ScenarioDraft("replay", data, [{"wait": "1m"}]).text()
    [replayed] = parse_scenario(text, "elsewhere/replay.yaml").config.specs
    assert (replayed.radio, replayed.meter.tables) == (config.specs[0].radio, config.specs[0].meter.tables)
