"""A program that names fields never writes to a meter in which they lie elsewhere."""

import json

import pytest

import emcm
from emcm.kernel.errors import InputError
from emcm.meter.device import Meter
from emcm.program.direct import DirectRun
from emcm.program.named_fields import NamedFields
from emcm.program.plan import plan_request
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Layouts
from tests.helpers.emulated_meter import Bench, QuirkyPort, profile
from tests.helpers.programs import outcome_on, plan_of, source_of

HOUR = '{write: "ST54.TIER_SWITCHES[3].SWITCH_HOUR", value: 16}'
PROGRAM = f"""profile: kv2c
steps:
  - {{require: ST1.ED_MODEL, value: kV2}}
  - {{write: ST5.IDENTIFICATION, value: north}}
  - {HOUR}
"""
BIG = "extends: kv2c\nbyte_order: big\n"
MORE_DATES = "tables: {ST51: {fields: {NBR_RECURR_DATES: 9}}}"
REFUSAL = "program.yaml:5: ST54.TIER_SWITCHES[3].TIER_SWITCH.SWITCH_HOUR is laid out for the profile kv2c"


def kv2c_bench(changes=""):
    bench = Bench()
    bench.meter = Meter(profile(changes, extends="kv2c"))
    bench.cable.port = bench.port = QuirkyPort(bench.meter)
    return bench


def was_written(bench):
    return any(service & 0xF0 == 0x40 for service in bench.services())


@pytest.mark.parametrize(
    ("changes", "step", "difference"),
    [
        ("byte_order: big", HOUR, "its bits are f8 00, not 00 f8"),
        (MORE_DATES, HOUR, r"it is at offset \d+, not 36"),
        ("byte_order: big", "{write: ST53.TIME_ZONE_OFFSET, value: -300}", "has no field|leaves|encoded"),
        ("byte_order: big", "{call: SP5, parameters: {LIST: 1, ENTRIES_READ: 2}}", "encoded differently"),
        (MORE_DATES, '{read: "ST54.TIER_SWITCHES[3]"}', "at offset"),
    ],
)
async def test_a_run_on_a_port_is_refused_before_its_first_write(changes, step, difference):
    bench = kv2c_bench(changes)
    first = "" if "read" in step else "{write: ST5.IDENTIFICATION, value: north}, "
    with pytest.raises(InputError, match=difference):
        await outcome_on(bench, f"profile: kv2c\nsteps: [{first}{step}]")
    assert not was_written(bench)


async def test_a_difference_that_moves_no_named_field_is_no_obstacle():
    bench = kv2c_bench("byte_order: big")
    program = "profile: kv2c\nsteps: [{write: ST5.IDENTIFICATION, value: north}]"
    assert (await outcome_on(bench, program)).succeeded
    assert (await outcome_on(kv2c_bench(), PROGRAM)).succeeded


async def test_a_layout_that_cannot_be_read_is_not_taken_to_fit():
    bench = kv2c_bench("tables: {ST51: {refuse: isc}}")
    with pytest.raises(InputError, match="its layout can't be known"):
        await outcome_on(bench, PROGRAM)
    assert not was_written(bench)


async def test_a_dry_run_checks_the_layout_too():
    bench, source = kv2c_bench("byte_order: big"), source_of(PROGRAM)
    run = DirectRun(
        plan_request(source.payload), bench.line, bench.settings, names=source.names, clock=bench.clock
    )
    with pytest.raises(InputError, match="laid out for the profile kv2c"):
        await bench.clock.run(run.dry_run())


@pytest.mark.parametrize(
    ("changes", "result"),
    [
        ("", "SUCCESS"),
        ("firmware_version: 9\ntables: {MT9: {size: 1}}", "SUCCESS"),
        ("byte_order: big", "PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE"),
        (MORE_DATES, "PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE"),
    ],
)
async def test_the_guard_travels_in_the_request(changes, result):
    bench = kv2c_bench(changes)
    run = DirectRun(plan_of(f"guard: true\n{PROGRAM}"), bench.line, bench.settings, clock=bench.clock)
    assert (await bench.clock.run(run.finish())).result == result
    assert was_written(bench) == (result == "SUCCESS")


def test_the_guard_of_a_manufacturer_field_requires_the_model():
    steps = plan_of("guard: true\nprofile: kv2c\nsteps: [{write: MT111.MONITORING_ENABLED, value: 0}]").steps
    assert (steps[1].table, steps[1].validation.exact) == (1, b"GE  kV2     ")


@pytest.mark.parametrize(
    "step",
    [
        HOUR,
        '{write: "ST62.LP_SEL_SET1[3].LP_SOURCE_SELECT", value: 7}',
        '{write: "ST13.INTERVAL_VALUE[0].INT_LENGTH", value: 30}',
        '{read: "ST23.TOT_DATA_BLOCK.SUMMATIONS[1]"}',
        '{require: "ST0.MFG_TBLS_USED[67]", value: 1}',
        "{call: SP5, parameters: {LIST: 1, ENTRIES_READ: 2}}",
    ],
)
def test_no_byte_outside_the_guard_can_move_a_field(step):
    source = source_of(f"guard: true\nprofile: kv2c\nsteps: [{step}]")
    guards = plan_request(source.payload).steps[:-1]
    guarded = {(each.table, each.offset + at) for each in guards for at in range(each.length)}
    known = profile(extends="kv2c").layouts
    moving = set()
    for table in (0, 11, 21, 51, 61):
        for offset in range(min(len(known.tables[table]), 19)):
            changed = bytearray(known.tables[table])
            changed[offset] = abs(changed[offset] - 1)
            layouts = Layouts({**known.tables, table: bytes(changed)}, known.catalog)
            try:
                layouts.values(table)
            except LayoutError:
                continue  # No meter has a table that does not fit its own layout.
            if source.names.find_mismatch(layouts):
                moving.add((table, offset))
    assert moving
    assert moving <= guarded


def test_names_cross_the_control_socket_whole():
    names = source_of(PROGRAM).names
    assert NamedFields.from_json(names.to_json()) == names


@pytest.fixture
def files(tmp_path):
    (tmp_path / "big.yaml").write_text(BIG)
    (tmp_path / "program.yaml").write_text(PROGRAM)
    (tmp_path / "fleet.yaml").write_text(
        "radio: {endpoints_per_access_point: 1}\n"
        "endpoints: [{group: little, meter: {profile: kv2c}}, {group: big, meter: {profile: big.yaml}},"
        " {group: other, meter: {profile: i210}}]"
    )
    return tmp_path


@pytest.mark.parametrize("jobs", [1, 2])
def test_run_refuses_the_whole_campaign(fleetctl, files, jobs):
    done = fleetctl("run", "program.yaml", "--state", "kept", "--jobs", jobs, status=2)
    assert REFUSAL in done.stderr
    assert "the meter of 0x00010001 " in done.stderr
    # The model that the program's own require stops is no cause for a refusal.
    done = fleetctl("run", "program.yaml", "--state", "kept", "--to", "little,other", "--json", status=1)
    report = json.loads(done.stdout)
    assert report["campaign"] == 1
    assert report["outcomes"] == {"SUCCESS": 1, "PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE": 1}


def test_a_live_fleet_refuses_it(fleetctl, live, files):
    live((files / "fleet.yaml").read_text())
    assert REFUSAL in fleetctl("campaign", "start", "program.yaml", status=2).stderr
    assert REFUSAL in fleetctl("endpoint", "upload", "0x00010001", "program.yaml", status=2).stderr
    assert (
        json.loads(fleetctl("campaign", "start", "program.yaml", "--unchecked", "--json").stdout)["campaign"]
        == 1
    )


def test_a_meter_that_an_earlier_campaign_changed_is_taken_as_it_is_now(emcm_fleet, tmp_path):
    (tmp_path / "open.yaml").write_text("extends: kv2c\ntables: {ST61: {writable: true}}")
    fleet = emcm_fleet(f"endpoints: [{{meter: {{profile: {tmp_path}/open.yaml}}}}]")
    program = 'profile: kv2c\nsteps: [{write: "ST62.LP_SEL_SET1[3].LP_SOURCE_SELECT", value: 1}]'
    assert fleet.run(program)["outcomes"] == {"SUCCESS": 1}
    assert fleet.run("profile: kv2c\nsteps: [{write: ST61.NBR_CHNS_SET1, value: 2}]")["outcomes"] == {
        "SUCCESS": 1
    }
    with pytest.raises(InputError, match="has 2 elements"):
        fleet.run(program)


async def test_python_refuses_it(files):
    with pytest.raises(emcm.InputError, match="laid out for the profile kv2c"):
        await emcm.rehearse(files / "program.yaml", files / "big.yaml")
    async with emcm.emulate(files / "big.yaml") as port:
        with pytest.raises(emcm.InputError, match="laid out for the profile kv2c"):
            await emcm.Probe(port, allow_writes=True).run(files / "program.yaml")


def test_building_warns_that_only_the_guard_is_left(fleetctl, files):
    assert "add `guard: true`" in fleetctl("program", "build", "program.yaml", "-o", "p.bin").stderr
    fleetctl("init", "new")
    assert "\nguard: true" in (files / "new/program.yaml").read_text()


@pytest.mark.parametrize("before", ["", "{write: ST5.IDENTIFICATION, value: A}, "])
async def test_a_direct_run_names_the_field_whether_or_not_it_has_written(before):
    bench = kv2c_bench("tables: {ST6: {fields: {TARIFF_ID: TOU27}}}")
    outcome = await outcome_on(
        bench, f"profile: kv2c\nsteps: [{before}{{verify: ST6.TARIFF_ID, value: TOU28}}]"
    )
    assert 'ST6.TARIFF_ID: expected "TOU28", found "TOU27"' in outcome.failure
