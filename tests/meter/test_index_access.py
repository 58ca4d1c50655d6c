from datetime import timedelta
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emcm.client.errors import NotAllowedError, RefusedError
from emcm.links.line import LinkError
from emcm.protocols.c1218 import indexed, services
from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.c1219.paths import root
from emcm.protocols.c1219.pending import build_event
from emcm.protocols.c1219.shapes import Array, Record, Set
from tests.helpers.emulated_meter import MT200, Bench
from tests.helpers.meter_port import MODELS, Rig

MT1, MT2 = 0x801, 0x802
LAYOUTS = """format 1
table MT1 The leaves 0, 1.0, 1.1, 1.2, 2, 3.0, 3.1.0, 3.1.1, 3.2, 4
  A UINT8
  B UINT8[3]
  C UINT8
  D RECORD
    E UINT8
    F UINT8[2]
    G UINT8
  H UINT8
table MT2
  WORD UINT16
  ABSENT UINT8 if ST0.ID_FORM
  EMPTY UINT8[0]
  FLAGS UINT8
    LOW 0
    HIGH 1-7
  MEMBERS SET(3)
  LAST UINT8
"""


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    (path := tmp_path_factory.mktemp("layouts") / "own.layout").write_text(LAYOUTS)
    tables = "MT1: {hex: 00 10 11 12 20 30 a0 a1 32 40}, MT2: {hex: 0102 03 040506 07, writable: true}"
    return f"layouts: '{path}'\ntables: {{{tables}}}"


@pytest.mark.parametrize(
    ("table", "index", "count", "given", "data"),
    [
        (MT1, "1.0", 2, 2, "10 11"),
        (MT1, "1", 2, 2, "10 11 12 20"),
        (MT1, "1.0", 4, 4, "10 11 12 20"),
        (MT1, "1.2.0", 4, 4, "12 20 30 a0"),
        (MT1, "1.2", 4, 4, "12 20 30 a0 a1"),
        (MT1, "1.2.0", 5, 5, "12 20 30 a0 a1"),
        (MT1, "3.1.1.0.0.0.0.0.0", 0, 3, "a1 32 40"),
        (MT1, "3", 99, 2, "30 a0 a1 32 40"),
        (MT2, "0", 2, 2, "01 02 03"),
        (MT2, "3.0", 1, 1, "03"),
        (MT2, "4", 1, 1, "04 05 06"),
        (MT2, "4.9", 7, 7, "05"),
        (MT2, "4.9", 8, 8, "05 06"),
        (MT2, "4.23", 0, 2, "06 07"),
    ],
)
async def test_reads_over_the_wire(own, table, index, count, given, data):
    found = await Bench(own).do(lambda tables: tables.read_index(table, indexed.parse_index(index), count))
    assert found == (given, bytes.fromhex(data))


def test_the_bytes_of_a_request_and_its_reply(own):
    assert indexed.read(MT1, (1, 2), 2) == bytes.fromhex("32 0801 0001 0002 0002")
    assert indexed.write(MT2, (5,), 1, b"\1") == bytes.fromhex("41 0802 0005 0001 01 ff")
    assert Rig(changes=own).ask(indexed.read(MT1, (1,), 1)) == bytes.fromhex("00 0001 101112 cd")


@pytest.mark.parametrize(
    ("request_", "code"),
    [
        *(
            (indexed.read(MT2, index, 1), ResponseCode.IAR)
            for index in [(1,), (2,), (2, 0), (3, 1), (0, 1), (4, 24), (6,)]
        ),
        (indexed.read(MT200, (0,), 1), ResponseCode.IAR),
        (indexed.read(65, (0,), 1), ResponseCode.IAR),
        (indexed.read(MT2, (0,), 1)[:-1], ResponseCode.ERR),
        (indexed.read(MT2, (0,), 1) + b"\0", ResponseCode.ERR),
        (indexed.write(MT1, (0,), 1, b"x"), ResponseCode.IAR),
        (indexed.write(MT2, (5,), 2, b"x"), ResponseCode.ONP),
        (indexed.write(MT2, (5,), 0, b"x"), ResponseCode.ONP),
        (indexed.write(MT2, (0,), 1, b"x"), ResponseCode.ONP),
        (indexed.write(MT2, (5,), 1, b"x")[:-1] + b"\0", ResponseCode.ERR),
    ],
)
def test_refusals_change_nothing(own, request_, code):
    rig = Rig(changes=own)
    assert (rig.ask(request_), rig.saved) == (bytes([code]), {})


@pytest.mark.parametrize(("access", "codes"), [("whole", [2, 2]), ("offset", [0, 2]), ("index", [2, 0])])
def test_only_the_access_that_st0_gives(access, codes):
    rig = Rig(changes=f"access: {access}")
    assert [
        rig.ask(request)[0] for request in (services.read_offset(1, 0, 1), indexed.read(1, (0,), 1))
    ] == codes


async def test_a_write_changes_only_the_members_that_it_counts(own):
    bench = Bench(own)
    await bench.do(lambda tables: tables.write_index(MT2, (4, 12), 6, b"\xff\xff"))
    assert bench.table(MT2).hex(" ") == "01 02 03 04 f5 07 07"
    with pytest.raises(NotAllowedError):
        await Bench(own, allow_writes=False).do(lambda tables: tables.write_index(MT2, (5,), 1, b"x"))


@pytest.mark.parametrize(
    ("reply", "outcome"), [("00 0002 0102 fd", None), ("00 0001 0102 00", "checksum"), ("00 00", "short")]
)
async def test_the_client_takes_the_length_from_the_message(reply, outcome):
    bench = Bench(
        quirk=lambda request, honest: bytes.fromhex(reply) if request[0] == 0x31 else honest(request)
    )
    reading = bench.do(lambda tables: tables.read_index(1, (0,), 1))
    if outcome is None:
        assert await reading == (2, b"\1\2")
    else:
        with pytest.raises(LinkError, match=f"{outcome}.*: 00 00"):
            await reading


async def test_the_default_read():
    bench = Bench("default_table: ST1")
    assert await bench.do(lambda tables: tables.read_default()) == bench.table(1)
    with pytest.raises(RefusedError, match="default read: isc"):
        await Bench(meter_password=bytes(20)).do(lambda tables: tables.read_default())


async def test_a_pending_table_in_many_messages():
    bench, content = Bench("max_packet_size: 64\nmax_packets: 1"), bytes(range(230))
    event = build_event(bench.meter.profile.layouts, timedelta(days=8, seconds=5), self_read=True)
    assert event.hex(" ") == "11 01 01 00 00 05"
    await bench.do(lambda tables: tables.write_pending(6, event, None, content))
    assert await bench.do(lambda tables: tables.read_pending(6)) == (event, content)
    assert bench.table(6) == b" " * 230


def elements(place, depth):
    """By walking through them all, which the emulator never does: each one's index and first bit."""
    if not place.size:
        return
    if depth and isinstance(place.shape, Record | Array):
        for part in place.parts():
            yield from elements(part, depth - 1)
    elif depth and isinstance(place.shape, Set):
        for bit in range(8 * place.size):
            yield (*place.index, bit, *[0] * (depth - 1)), 8 * place.offset + bit
    else:
        yield (*place.index, *[0] * depth), 8 * place.offset


@cache
def opened(name):
    rig = Rig(name, "" if ":" in name or name == "i210" else "tables: {ST61: {fields: {NBR_BLKS_SET1: 3}}}")
    if 0x854 in rig.meter.profile.config.procedures:
        rig.call("MP84")
    return rig


@cache
def walked(name, table, depth):
    rig = opened(name)
    place = root(rig.layouts, table, rig.meter.stored(table))
    return list(elements(place, depth)), 8 * place.size


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=12)
@given(depth=st.integers(1, 6), where=st.floats(0, 1, exclude_max=True), count=st.integers(1, 12))
def test_index_and_offset_access_agree_on_every_shipped_table(name, depth, where, count):
    rig = opened(name)
    for table in sorted(rig.meter.profile.config.tables & rig.layouts.catalog.tables.keys()):
        found, end_bit = walked(name, table, depth)
        if not found:
            assert rig.ask(indexed.read(table, (0,) * depth, count)) == bytes([ResponseCode.IAR])
            continue
        first = int(where * len(found))
        index, start = found[first][0], found[first][1] // 8
        end = -(-(found[first + count][1] if first + count < len(found) else end_bit) // 8)
        by_index, by_offset = (
            rig.ask(indexed.read(table, index, count)),
            rig.ask(services.read_offset(table, start, end - start)),
        )
        if by_offset == bytes([ResponseCode.ONP]):
            assert by_index == by_offset
            continue
        data = services.table_data(by_offset)
        assert indexed.parse_read_reply(by_index) == (min(count, len(found) - first), data)
        assert data == whole(name, table)[start:end]


@cache
def whole(name, table):
    rig = opened(name)
    return rig.meter.read(table, rig.now_us)
