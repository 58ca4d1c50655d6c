"""Meters that refuse a read which runs past a table's end, where the standard has them cut it short."""

import pytest

from emcm.client import meter_time
from emcm.client.errors import RefusedError
from emcm.client.table_end import read_in_smaller_parts
from emcm.models.profile_file import load_profile
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.services import MAX_OFFSET, ResponseCode
from emcm.protocols.c1219.pending import parse_when
from emcm.workbench.clone import LayoutFiles, save_clone
from tests.helpers.emulated_meter import MT200, Bench, do
from tests.helpers.quirks import strict

CONTENT = bytes(number * 7 % 251 for number in range(5000))
ROOM = 2 * (128 - 8) - 4
PAST_THE_END = [ResponseCode.IAR, ResponseCode.ONP]


def meter_with(content, quirk):
    table = f"{{hex: '{content.hex()}', writable: true}}"
    return Bench(f"max_packet_size: 128\nmax_packets: 2\ntables: {{MT200: {table}}}", quirk=quirk)


def withholding(start, end, code):
    """A quirk: `code` to any read of MT200 that takes in one of these bytes."""

    def quirk(request, honest):
        access = services.table_access(request)
        if access is None or access.table != MT200 or access.offset is None:
            return honest(request)
        overlaps = access.offset < end and start < access.offset + (access.count or len(CONTENT))
        return bytes((code,)) if overlaps else honest(request)

    return quirk


@pytest.mark.parametrize("code", PAST_THE_END)
@pytest.mark.parametrize("size", [1, 2, ROOM - 1, ROOM, ROOM + 1, 2 * ROOM + 118, 5000])
async def test_a_whole_table_has_all_its_bytes(size, code):
    bench = meter_with(CONTENT[:size], strict(code))
    assert await bench.do(lambda tables: tables.read(MT200)) == CONTENT[:size]
    assert bench.services().count(services.READ_OFFSET) <= size // ROOM + 20


@pytest.mark.parametrize("code", PAST_THE_END)
@pytest.mark.parametrize(("offset", "length"), [(4000, 0), (4999, 0), (4990, 11), (4998, 3), (4000, 9000)])
async def test_a_part_that_reaches_the_end_has_all_its_bytes(offset, length, code):
    bench = meter_with(CONTENT, strict(code))
    assert await bench.do(lambda tables: tables.read(MT200, offset, length)) == CONTENT[offset:]


@pytest.mark.parametrize("length", [0, 1, 9])
async def test_a_part_beyond_the_end_is_refused(length):
    with pytest.raises(RefusedError, match="iar"):
        await meter_with(CONTENT, strict(ResponseCode.IAR)).do(
            lambda tables: tables.read(MT200, 5001, length)
        )


@pytest.mark.parametrize(
    ("start", "end", "code"),
    [
        (300, 310, ResponseCode.IAR),
        (ROOM, 2 * ROOM, ResponseCode.IAR),
        (300, 5000, ResponseCode.ONP),
        (300, 5000, ResponseCode.ISC),
    ],
)
async def test_bytes_that_are_withheld_are_not_the_end(start, end, code):
    with pytest.raises(RefusedError):
        await meter_with(CONTENT, withholding(start, end, code)).do(lambda tables: tables.read(MT200))


def scripted(*answers):
    """Reads that give these bytes, or are refused with these codes, in turn. It notes what each asked for."""
    left, asked = list(answers), []

    async def read(offset, count):
        asked.append((offset, count))
        if isinstance(answer := left.pop(0), ResponseCode):
            raise RefusedError("a read", answer)
        return answer

    return read, asked


@pytest.mark.parametrize(
    ("first", "count", "continuing", "answers", "code"),
    [
        (ResponseCode.ISC, 9, True, [], ResponseCode.ISC),
        (ResponseCode.IAR, 1, False, [], ResponseCode.IAR),
        (ResponseCode.IAR, 2, False, [ResponseCode.IAR], ResponseCode.IAR),
        (ResponseCode.IAR, 9, True, [ResponseCode.ISSS], ResponseCode.ISSS),
        (ResponseCode.IAR, 9, True, [ResponseCode.IAR, ResponseCode.ISSS], ResponseCode.ISSS),
        (ResponseCode.ONP, 9, True, [ResponseCode.ONP, b"more"], ResponseCode.ONP),
    ],
)
async def test_a_refusal_with_another_reason_is_raised(first, count, continuing, answers, code):
    read, asked = scripted(*answers)
    with pytest.raises(RefusedError) as raised:
        await read_in_smaller_parts(read, 100, count, RefusedError("a read", first), continuing=continuing)
    assert (raised.value.code, len(asked)) == (code, len(answers))


@pytest.mark.parametrize(
    ("offset", "count", "answers", "reads"),
    [
        (100, 1, [ResponseCode.IAR, ResponseCode.IAR], [(100, 1), (101, 1)]),
        (100, 8, [b"a", b"bcde", b"fgh"], [(100, 1), (101, 4), (105, 3)]),
        (100, 12, [b"a", ResponseCode.IAR, b"bc"], [(100, 1), (101, 6), (101, 3)]),
        (MAX_OFFSET - 1, 1, [ResponseCode.IAR, ResponseCode.IAR], [(MAX_OFFSET - 1, 1), (MAX_OFFSET, 1)]),
        (MAX_OFFSET, 1, [ResponseCode.IAR], [(MAX_OFFSET, 1)]),
    ],
)
async def test_the_reads_halve_until_they_fit(offset, count, answers, reads):
    read, asked = scripted(*answers)
    data = await read_in_smaller_parts(
        read, offset, count, RefusedError("a read", ResponseCode.IAR), continuing=True
    )
    assert (data, asked) == (b"".join(each for each in answers if isinstance(each, bytes)), reads)


async def test_a_passing_refusal_is_not_the_end():
    refusals = [bytes((ResponseCode.IAR,))]

    def quirk(request, honest):
        is_second_part = request == services.read_offset(MT200, ROOM, ROOM)
        return refusals.pop() if is_second_part and refusals else honest(request)

    assert await meter_with(CONTENT, quirk).do(lambda tables: tables.read(MT200)) == CONTENT
    assert not refusals


@pytest.mark.parametrize("size", [20, 1000])
async def test_a_pending_copy_has_all_its_bytes(size):
    async def work(client):
        await client.write_pending("MT200", CONTENT[:size], parse_when("2h"))
        return (await client.read_pending("MT200"))[1].data

    assert await do(meter_with(bytes(size), strict(ResponseCode.IAR)), work) == CONTENT[:size]


async def test_a_clone_has_all_the_bytes(tmp_path):
    bench = meter_with(CONTENT, strict(ResponseCode.IAR))
    await do(bench, lambda client: save_clone(client, tmp_path / "copy.yaml", LayoutFiles.load([])))
    assert load_profile("copy.yaml", tmp_path).tables[MT200] == CONTENT


async def test_a_session_that_the_meter_drops_gives_no_clone(tmp_path):
    def quirk(request, honest):
        if request == services.read(6):
            honest(bytes((services.TERMINATE,)))
        return honest(request)

    path = tmp_path / "copy.yaml"
    with pytest.raises(RefusedError, match="isss"):
        await do(Bench(quirk=quirk), lambda client: save_clone(client, path, LayoutFiles.load([])))
    assert not path.exists()


async def test_a_zone_that_is_withheld_is_not_taken_for_none():
    def quirk(request, honest):
        access = services.table_access(request)
        return bytes((ResponseCode.IAR,)) if access and access.table in (50, 51) else honest(request)

    bench = Bench("zone_offset_minutes: -480", quirk=quirk)
    with pytest.raises(RefusedError, match="ST51"):
        await bench.do(meter_time.set_time)
    assert services.WRITE not in bench.services()
