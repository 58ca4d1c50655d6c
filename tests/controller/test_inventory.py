import pytest

from emcm.controller.inventory.files import read_marriages, read_members
from emcm.controller.inventory.groups import import_group, remove_group
from emcm.controller.inventory.snapshot import list_devices, read_snapshot
from emcm.controller.metering import queries
from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.fleet.imported_devices import import_marriages
from emcm.kernel.errors import InputError
from emcm.protocols.pb.operate_pb2 import GroupImport
from tests.helpers.fleet import READ, T0, A, B, C, Rig, request, rig, write

NEW, FAR = 0x20000, 0x50
LATER = f"startTime: {T0 + 3600}"
HEADER = "endpoint,meter_serial,meter_type,action\n"


@pytest.fixture
def marry(tmp_path):
    async def run(fleet, rows, dry_run=False, trust_serials=False):
        (tmp_path / "m.csv").write_text(HEADER + rows)
        file = read_marriages(tmp_path / "m.csv")
        file.dry_run, file.trust_serials = dry_run, trust_serials
        counts = await import_marriages(fleet.fleet, file)
        return {key: count for key, count in counts.items() if count and key != "dry_run"}

    return run


@pytest.fixture
def group(tmp_path):
    async def run(fleet, name, *members, **options):
        (tmp_path / "g.txt").write_text("\n".join(map(hex, members)))
        call = GroupImport(name=name, sheet=read_members(tmp_path / "g.txt"), **options)
        return await import_group(fleet.fleet, call)

    return run


@pytest.fixture
async def three(tmp_path):
    async with rig(tmp_path, 3) as fleet:
        yield fleet


async def st1(fleet, address):
    """The model and the serial number, as a program reads them over the radio."""
    table = (await fleet.response(await fleet.start(READ, to=hex(address)), address)).results[0].tableData
    return table[4:12].decode().strip(), table[16:32].decode().strip()


async def test_an_added_device_works_and_survives_a_restart(tmp_path, marry):
    async with rig(tmp_path, 2, endpoints_per_access_point=3) as fleet:
        rows = f"{NEW},00123,kV2c\n{FAR},=A<1>\n{NEW + 9},7,I-210+c"
        assert await marry(fleet, rows) == {"added": 3}
        report = await fleet.fleet.wait(await fleet.start(READ))
        assert (report["outcomes"], report["radio"]["downlink_fragments"]) == ({"SUCCESS": 5}, 2)
        found = await st1(fleet, NEW)
        assert (found[0].lower(), found[1]) == ("kv2", "00123")
        assert await fleet.outcomes(await fleet.start(write(b"x"), to=hex(FAR))) == {"SUCCESS": 1}
    async with rig(tmp_path, 3) as fleet:
        assert fleet.fleet.resolve("all") == [FAR, A, B, C, NEW, NEW + 9]
        assert (await st1(fleet, NEW), await st1(fleet, FAR)) == (found, ("GENERIC", "=A<1>"))
        assert fleet.scratch(1, FAR) == b"x"
        assert await marry(fleet, rows) == {"unchanged": 3}


async def test_an_import_leaves_a_running_campaign_alone(three, marry):
    id_ = await three.start(LATER, write(b"x"), to=hex(A))
    await three.pass_(5)
    await marry(three, f"{NEW},1\n{B},,,remove\n{C},2")
    assert await three.outcomes(id_) == {"SUCCESS": 1}


async def test_a_removed_device_stays_away_until_it_is_added_again(tmp_path, marry):
    async with rig(tmp_path, 3) as fleet:
        await fleet.outcomes(await fleet.start(write(b"x")))
        fleet.cut(60, C)
        assert await marry(fleet, f"{B},,,remove\n{C},{C},,Remove") == {"removed": 2}
        await fleet.pass_(120)
        assert list(fleet.radio.endpoints) == (await read_snapshot(fleet.fleet.store)).resolve("all") == [A]
        assert await marry(fleet, f"{B},B2\n{C},,,remove") == {"added": 1, "unchanged": 1}
        assert (await st1(fleet, B), fleet.scratch(1, B)) == (("GENERIC", "B2"), b"\0")
    async with rig(tmp_path, 3) as fleet:
        assert fleet.fleet.groups == {"default": [A, B]}
        assert (fleet.scratch(1, A), fleet.scratch(1, B)) == (b"x", b"\0")
        await marry(fleet, f"{C},C2")
        assert await fleet.outcomes(await fleet.start(READ)) == {"SUCCESS": 3}


async def test_another_serial_or_type_is_a_new_meter(tmp_path, marry):
    async with rig(tmp_path, 3) as fleet:
        await fleet.outcomes(await fleet.start(write(b"x")))
        assert await marry(fleet, f"{A},one\n{B},,kv2c\n{C},{C}") == {"changed": 2, "unchanged": 1}
        assert (await st1(fleet, A))[1] == "one"
        assert (fleet.scratch(1, A), fleet.scratch(1, C)) == (b"\0", b"x")
        assert await marry(fleet, f"{A},two\n{B},one") == {"changed": 2}
        id_ = await fleet.start(LATER, READ)
    async with rig(tmp_path, 3) as fleet:
        assert await fleet.outcomes(id_) == {"SUCCESS": 3}
        listed = await list_devices(fleet.fleet.store, "all")
        assert [(each["meter_serial"], each["meter_type"]) for each in listed] == [
            ("two", "generic"),
            ("one", "kv2c"),
            ("0000000000065538", "generic"),
        ]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1.23457E+15,2", "rounded"),
        ("9,1.23457E+15", "rounded"),
        ("9,", "no meter serial"),
        ("9,2,kv2x", "did you mean 'kv2c'"),
        ("9,first", "also married to 0x00020000"),
        (f"9,{A:016d}", "also married to 0x00010000"),
        ("9,12345678901234567", "up to 16"),
        (f"{NEW},other", "also on line 2"),
        ("9,2,,remove", "no endpoint 0x00000009"),
        (f"{B},wrong,,remove", "married to meter"),
        (f"{A},,,remove", "0x00010000 is busy"),
        (f"{A},other", "0x00010000 is busy"),
        ("9,2,,remve", "did you mean 'remove'"),
    ],
)
async def test_one_bad_row_imports_nothing(three, marry, row, cause):
    await three.start(LATER, READ, to=hex(A))
    with pytest.raises(InputError, match=rf"m\.csv:3: .*{cause}"):
        await marry(three, f"{NEW},first\n{row}")
    await three.fleet.committed()
    assert three.fleet.resolve("all") == (await read_snapshot(three.fleet.store)).resolve("all") == [A, B, C]


async def test_a_dry_run_changes_nothing(three, marry, group):
    assert await marry(three, f"{NEW},1\n{A},,,remove", dry_run=True) == {"added": 1, "removed": 1}
    assert (await group(three, "g", A, dry_run=True))["size"] == 1
    assert three.fleet.groups == (await read_snapshot(three.fleet.store)).groups == {"default": [A, B, C]}


async def test_a_request_from_the_service_port_counts_as_busy_even_without_power(three, marry):
    await three.fleet.upload(hex(A), request(LATER, READ))
    three.cut(60)
    with pytest.raises(InputError, match="busy"):
        await marry(three, f"{A},,,remove")


async def test_the_last_endpoint_stays(three, marry):
    with pytest.raises(InputError, match="would leave 0"):
        await marry(three, "".join(f"{each},,,remove\n" for each in (A, B, C)))


async def test_a_campaign_outlives_a_doubtful_member_that_was_removed(tmp_path, marry):
    settings = "transfer_timeout: 1m\nkeep_campaigns: 1d"
    async with rig(tmp_path, 2, settings) as fleet:
        fleet.jam(3600)
        assert await fleet.outcomes(await fleet.start(READ)) == {"SUCCESS": 1, "UNDELIVERED": 1}
        await marry(fleet, f"{A},,,remove")
    async with rig(tmp_path, 2, settings) as fleet:
        await fleet.pass_(2 * 86400)
        assert not fleet.fleet.campaigns.known


async def test_groups_are_targets_and_follow_the_inventory(tmp_path, marry, group):
    async with rig(tmp_path, 3) as fleet:
        await group(fleet, "street", A, B, parent="default")
        await group(fleet, "house", B, parent="street")
        assert await fleet.outcomes(await fleet.start(write(b"x"), to="house")) == {"SUCCESS": 1}
        assert (fleet.scratch(1, A), fleet.scratch(1, B)) == (b"\0", b"x")
        await marry(fleet, f"{A},,,remove")
        await marry(fleet, f"{A},again")
    async with rig(tmp_path, 3) as fleet:
        assert fleet.fleet.resolve("street") == [B]
        assert (await read_snapshot(fleet.fleet.store)).list_groups() == [
            {"name": "default", "size": 3, "imported": False},
            {"name": "house", "size": 1, "imported": True, "parent": "street"},
            {"name": "street", "size": 1, "imported": True, "parent": "default"},
        ]


@pytest.mark.parametrize(
    ("name", "members", "options", "cause"),
    [
        ("new", (A, 9), {}, r"g\.txt:2: there is no endpoint 0x00000009"),
        ("house", (B, C), {}, r"g\.txt:2: 0x00010002 is outside the parent group 'street'"),
        ("street", (A,), {}, "the subgroup 'house' still has 0x00010001"),
        ("street", (B,), {"parent": "house"}, "subgroup of itself"),
        ("new", (A,), {"parent": "stret"}, "did you mean 'street'"),
        ("default", (A,), {}, "the fleet's own"),
        ("all", (A,), {}, "can't name a group"),
        ("65537", (A,), {}, "is an endpoint's id"),
    ],
)
async def test_a_bad_group_is_refused(three, group, name, members, options, cause):
    await group(three, "street", A, B)
    await group(three, "house", B, parent="street")
    with pytest.raises(InputError, match=cause):
        await group(three, name, *members, **options)
    assert three.fleet.groups == {"default": [A, B, C], "house": [B], "street": [A, B]}


async def test_a_busy_endpoint_stays_in_its_groups(three, group):
    await group(three, "g", A, B)
    id_ = await three.start(LATER, READ, to=hex(A))
    for leave in (group(three, "g", B), remove_group(three.fleet, "g")):
        with pytest.raises(InputError, match="can't leave 'g': 0x00010000"):
            await leave
    assert (await group(three, "g", A, C))["removed"] == 1
    await three.outcomes(id_)
    await remove_group(three.fleet, "g")
    assert list(three.fleet.groups) == list((await read_snapshot(three.fleet.store)).groups) == ["default"]


async def test_readings_carry_the_imported_serial(tmp_path, marry):
    async with rig(tmp_path, 3, "metering: true") as fleet:
        await fleet.pass_(2000)
        await marry(fleet, f"{NEW},00123,kv2c\n{A},swapped\n{B},,,remove\n{C},,i210c")
        since_us = fleet.clock.now_us + 900_000_000
        await fleet.pass_(4000)
        found = [own async for own in queries.readings(fleet.fleet.store, (A, B, C, NEW), since_us)]
        assert {(each.endpoint, each.meter_serial) for own in found for each in own} == {
            (A, "swapped"),
            (C, "0000000000065538"),
            (NEW, "00123"),
        }
        assert "not_married" not in {event.name for event in await queries.events(fleet.fleet.store)}


async def test_g3_endpoints_stay_as_the_fleet_file_has_them(tmp_path, marry, group):
    layout = parse_fleet_config("endpoints: [{count: 1}, {group: line, kind: g3}]")
    async with open_fleet(layout, tmp_path) as opened:
        fleet = Rig(opened)
        for attempt in (marry(fleet, f"{B},1"), group(fleet, "g", A, B), group(fleet, "line", A)):
            with pytest.raises(InputError, match="G3 endpoint"):
                await attempt
        await marry(fleet, f"{C},1")
        assert [int(each["endpoint"], 16) for each in await list_devices(opened.store, "all")] == [A, C]
    with pytest.raises(InputError, match="ids of imported devices: 0x00010002"):
        async with open_fleet(parse_fleet_config("endpoints: [{count: 1}, {kind: g3, count: 2}]"), tmp_path):
            pass


async def test_a_serial_that_a_spreadsheet_changed_exchanges_no_meter(three, marry):
    damaged = {
        "00123": ["123", "123.0", '"123,00"'],
        "0012345": ['"12,345"', "12.345", "12 345"],
        "1234567890123456": ["1234567890123450", "1234567890123460"],
        "1E5": ["100000", "1e5"],
        "1.10": ["1.1", '"1,1"'],
        "+77": ["77"],
        "1-2": ["2-Jan", "01. Feb", "1/2/2027", "2027-01-02", "46389"],
        "MAR1": ["1-Mar", "Mar-01"],
        "true": ["TRUE"],
        "''A": ["A"],
    }
    for original, versions in damaged.items():
        await marry(three, f"{A},{original}")
        for version in versions:
            with pytest.raises(InputError, match=r"m\.csv:3: .*spreadsheet.*--trust-serials"):
                await marry(three, f"{NEW},new\n{A},{version}")
        assert await marry(three, f"{A},{original}") == {"unchanged": 1}
    assert await marry(three, f"{A},A", trust_serials=True) == {"changed": 1}


async def test_a_damaged_serial_is_noticed_on_a_meter_that_moves_or_is_new(three, marry):
    await marry(three, f"{A},00123\n{B},00456")
    for rows in (f"{A},456\n{B},123", f"{A},,,remove\n{NEW},123", f"{C},{C}.0", f"{NEW},NULL"):
        with pytest.raises(InputError, match="spreadsheet"):
            await marry(three, rows)
    assert await marry(three, f"{A},00456\n{B},00123\n{NEW},123") == {"changed": 2, "added": 1}
    assert await marry(three, f"{A},00457") == {"changed": 1}
