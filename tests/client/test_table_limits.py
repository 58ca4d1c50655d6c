"""Reads and writes at the edges of a message, a table, the protocol's fields and the caller's limit."""

from contextlib import suppress

import pytest

from emcm.client import tables as table_access
from emcm.client.errors import MeterError, NotAllowedError, RefusedError, TooLargeError
from emcm.kernel.clock import SECOND
from emcm.links.line import LinkError
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.services import MAX_COUNT, MAX_OFFSET, ResponseCode
from emcm.protocols.c1219.ids import PENDING
from emcm.protocols.c1219.pending import EVENT_SIZE, parse_when
from tests.helpers.emulated_meter import MT200, Bench, do
from tests.helpers.quirks import (
    CONTENT,
    SMALL,
    SMALL_TABLE,
    answering,
    cut,
    full_reads,
    holding,
    padding,
    strict,
)

# With `SMALL`, a message has 56 bytes: 52 of a read, 50 of a full write, or 47 of a write at an offset.
NEGOTIATE, READ_BY_INDEX = services.NEGOTIATE + 1, services.READ + 1
EVENT = bytes(EVENT_SIZE)


def accesses(bench, *, writes):
    found = filter(None, map(services.table_access, bench.port.requests))
    return [(each.offset, each.count) for each in found if each.is_write == writes]


def accepting_writes(request, honest):
    access = services.table_access(request)
    return services.OK if access and access.is_write else honest(request)


@pytest.mark.parametrize(
    ("offset", "length", "limit", "reads"),
    [
        (1, 52, 52, [(1, 52)]),
        (1, 53, 53, [(1, 52), (53, 1)]),
        (None, 1, 999, [(None, 0)]),
        (None, 52, 999, [(None, 0)]),
        (None, 53, 999, [(None, 0), (52, 1)]),
    ],
)
async def test_a_read_asks_for_what_is_wanted_and_no_more(offset, length, limit, reads):
    bench = Bench(SMALL_TABLE, quirk=full_reads(cut))
    data = await bench.do(lambda tables: tables.read(MT200, offset, length, limit))
    assert (data, accesses(bench, writes=False)) == (CONTENT[offset or 0 :][:length], reads)


@pytest.mark.parametrize(("offset", "length"), [(0, 0), (0, 30), (None, 30)])
async def test_a_read_stops_one_byte_past_its_limit(offset, length):
    bench = Bench(SMALL_TABLE)
    with pytest.raises(TooLargeError):
        await bench.do(lambda tables: tables.read(MT200, offset, length, 10))
    assert accesses(bench, writes=False)[-1] == (0, 11)


async def test_a_read_ends_at_the_highest_offset():
    def endless(request, honest):
        access = services.table_access(request)
        return services.read_reply(bytes(access.count)) if access else honest(request)

    assert (
        len(await Bench(SMALL, quirk=endless).do(lambda tables: tables.read(MT200, MAX_OFFSET - 52))) == 104
    )


@pytest.mark.parametrize(
    ("changes", "table", "offset"),
    [
        ("", 1, 40),
        ("id_form: bcd", 1, 0),
        ("id_form: bcd\ntables: {ST5: {size: 10}}", 5, 0),
        ("", 51, 0),
        ("", 52, 0),
    ],
)
@pytest.mark.parametrize("spare", [0, 1])
async def test_not_one_byte_of_padding_is_given(changes, table, offset, spare):
    bench = Bench(changes, quirk=padding)
    held = (bench.table(table) or b"")[offset:]
    data = await bench.do(lambda tables: tables.read(table, offset, len(held) + spare))
    assert len(data) == len(held)


async def test_more_bytes_than_were_asked_for_are_not_believed():
    bench = Bench(quirk=answering(services.READ_OFFSET, services.read_reply(b"ab")))
    with pytest.raises(LinkError, match="more than the 1 bytes"):
        await bench.do(lambda tables: tables.read(6, 0, 1))


@pytest.mark.parametrize(("table", "waited_s"), [(8, 26), (6, 6)])
async def test_only_a_procedures_result_may_be_20_s_late(table, waited_s):
    async def work(tables):
        bench.line._far_end.to_client = lambda data: data[:1].strip(b"\xee")
        began_us = bench.line.now_us
        with pytest.raises(LinkError):
            await tables.read(table)
        return (bench.line.now_us - began_us) // SECOND

    bench = Bench()
    assert await bench.do(work) == waited_s


async def test_st0_is_read_once_and_again_after_it_is_written():
    async def work(tables):
        for written in (6, 6, 0, 6):
            await tables.write(written, 0, b"\0")
            await tables.general()

    bench = Bench(quirk=accepting_writes)
    await bench.do(work)
    assert [request[0] for request in bench.port.requests[3:-2]] == list(b"\x4f\x30\x4f\x4f\x30\x4f")


async def test_an_st0_that_makes_no_sense_is_the_meters_error():
    with pytest.raises(MeterError, match="ST0"):
        await Bench(quirk=holding({0: b"\0"})).do(lambda tables: tables.config())


@pytest.mark.parametrize(
    ("offset", "size", "writes"),
    [
        (None, 50, [(None, 50)]),
        (None, 51, [(0, 47), (47, 4)]),
        (3, 47, [(3, 47)]),
        (3, 48, [(3, 47), (50, 1)]),
        (160, 48, [(160, 47), (207, 1)]),
    ],
)
@pytest.mark.parametrize("quirk", [None, strict(ResponseCode.IAR)])
async def test_a_write_is_split_only_if_it_must_be(offset, size, writes, quirk):
    bench = Bench(SMALL_TABLE, quirk=quirk)
    await bench.do(lambda tables: tables.write(MT200, offset, b"x" * size))
    assert accesses(bench, writes=True) == writes


async def test_a_write_is_split_if_its_count_would_not_fit_its_field():
    def grant_the_most(request, honest):
        if request[0] == NEGOTIATE:
            bench.port._link.packet_size, bench.port._link.max_packets = 8192, 9
            return services.negotiate_reply(8192, 9, 6)
        return accepting_writes(request, honest)

    bench = Bench(quirk=grant_the_most)
    await bench.do(lambda tables: tables.write(MT200, None, bytes(MAX_COUNT + 1)))
    assert len(accesses(bench, writes=True)) == 2


@pytest.mark.parametrize(("offset", "fits"), [(MAX_OFFSET - 59, True), (MAX_OFFSET - 58, False)])
async def test_a_write_past_the_highest_offset_is_not_begun(offset, fits):
    bench = Bench(SMALL, quirk=accepting_writes)
    with suppress(MeterError):
        await bench.do(lambda tables: tables.write(MT200, offset, bytes(60)))
    assert bool(accesses(bench, writes=True)) == fits


@pytest.mark.parametrize(("offset", "first"), [(None, 0), (9, 9)])
async def test_a_write_is_split_at_its_own_offset_if_a_new_session_grants_less(offset, first):
    def quirk(request, honest):
        if len(request) > 56:
            return bytes((ResponseCode.RNO,))
        has_restarted = services.TERMINATE in bench.services()
        return bytes((ResponseCode.SNS,)) if request[0] == NEGOTIATE and has_restarted else honest(request)

    bench = Bench(quirk=quirk)
    await bench.do(lambda tables: tables.write(MT200, offset, b"x" * 60))
    assert accesses(bench, writes=True)[1:] == [(first, 47), (first + 47, 13)]


async def test_a_write_that_always_gets_rno_is_refused():
    bench = Bench(SMALL, quirk=answering(services.WRITE, *[bytes((ResponseCode.RNO,))] * 9))
    with pytest.raises(RefusedError, match="rno"):
        await bench.do(lambda tables: tables.write(MT200, None, bytes(50)))


@pytest.mark.parametrize(
    ("codes", "in_doubt"),
    [
        ([ResponseCode.IAR], 0),
        ([len(ResponseCode)], 1),
        ([ResponseCode.ISSS], 1),
        ([ResponseCode.BSY, ResponseCode.ISSS], 1),
        ([ResponseCode.BSY] * 30, 1),
        ([ResponseCode.DNR] * 30, 1),
    ],
)
async def test_a_repeated_write_is_in_doubt_unless_its_answer_is_a_refusal(codes, in_doubt):
    async def work(tables):
        with pytest.raises(RefusedError):
            await tables.write(MT200, None, b"x")
        return tables.session.writes_sent

    losses = [b""]
    cable = {"to_meter": lambda data: losses.pop() if b"\x40\x08\xc8" in data and losses else data}
    quirk = answering(services.WRITE, *(bytes((code,)) for code in codes))
    assert await Bench(quirk=quirk, cable=cable).do(work) == in_doubt
    assert not losses


async def test_a_write_by_index_needs_permission_room_and_the_meters_consent():
    def write(size):
        return lambda tables: tables.write_index(6, (0,), 1, bytes(size))

    with pytest.raises(NotAllowedError):
        await Bench(allow_writes=False).do(write(20))
    with pytest.raises(MeterError, match="do not fit"):
        await Bench(SMALL).do(write(49))
    with pytest.raises(RefusedError, match="a write of ST6 by index: onp"):
        await Bench(SMALL).do(write(48))


@pytest.mark.parametrize(
    ("reply", "kind", "cause"), [("05", RefusedError, "iar"), ("00", LinkError, "malformed")]
)
async def test_a_bad_answer_to_a_read_by_index_is_named(reply, kind, cause):
    bench = Bench(quirk=answering(READ_BY_INDEX, bytes.fromhex(reply)))
    with pytest.raises(kind, match=cause):
        await bench.do(lambda tables: tables.read_index(6, (0,)))


@pytest.mark.parametrize(
    ("offset", "size", "writes"), [(None, 41, [(None, 47)]), (5, 42, [(46, 7), (5, 47)])]
)
async def test_each_part_of_a_pending_write_has_the_event_and_the_last_goes_first(offset, size, writes):
    bench = Bench(SMALL, quirk=accepting_writes)
    await bench.do(lambda tables: tables.write_pending(MT200, EVENT, offset, bytes(size)))
    assert accesses(bench, writes=True) == writes


async def test_a_pending_write_with_its_own_event_is_never_split():
    with pytest.raises(MeterError, match="do not fit"):
        await Bench(SMALL).do(lambda tables: tables.write(MT200 | PENDING, None, bytes(60)))


@pytest.mark.parametrize("quirk", [None, strict(ResponseCode.ONP)])
@pytest.mark.parametrize("size", [46, 100])
async def test_a_pending_copy_is_read_in_whole_messages(size, quirk):
    async def work(client):
        await client.write_pending("MT200", CONTENT[:size], parse_when("2h"))
        bench.port.requests.clear()
        return (await client.read_pending("MT200"))[1].data

    bench = Bench(SMALL + f"tables: {{MT200: {{hex: '{'00' * size}', writable: true}}}}", quirk=quirk)
    assert await do(bench, work) == CONTENT[:size]
    assert accesses(bench, writes=False)[0] == (0, 52)


async def test_a_pending_copy_with_no_event_or_no_end_is_an_error(monkeypatch):
    monkeypatch.setattr(table_access, "DEFAULT_LIMIT", 100)
    with pytest.raises(MeterError, match="lacks its event"):
        await Bench(quirk=holding({5 | PENDING: b"ab"})).do(lambda tables: tables.read_pending(5))
    with pytest.raises(TooLargeError):
        await Bench(SMALL, quirk=holding({5 | PENDING: bytes(999)})).do(lambda tables: tables.read_pending(5))


async def test_a_pending_copy_may_be_as_large_as_the_limit(monkeypatch):
    async def work(client):
        await client.write_pending("MT200", CONTENT[:92], parse_when("2h"))
        monkeypatch.setattr(table_access, "DEFAULT_LIMIT", 92)
        return (await client.read_pending("MT200"))[1].data

    bench = Bench(SMALL + f"tables: {{MT200: {{hex: '{'00' * 92}', writable: true}}}}")
    assert await do(bench, work) == CONTENT[:92]


async def test_a_table_with_no_end_is_read_up_to_one_mebibyte():
    with pytest.raises(TooLargeError, match="1,048,576 bytes"):
        await Bench(quirk=padding).do(lambda tables: tables.read(MT200, 0))


@pytest.mark.parametrize(("table", "size"), [(0, 19), (3, 4), (52, 1)])
async def test_padding_is_dropped_even_on_the_smallest_meter(table, size):
    general = Bench("time_format: 0").table(0)[:13] + bytes(6)
    bench = Bench(quirk=holding({0: general + b"\xff" * 9, 3: bytes(9), 52: bytes(9)}))
    assert len(await bench.do(lambda tables: tables.read(table, 0, size + 1))) == size


async def test_a_table_of_known_size_costs_no_spare_read():
    bench = Bench(SMALL, quirk=answering(services.READ, bytes((ResponseCode.ONP,))))
    await bench.do(lambda tables: tables.read(1, None, 24))
    assert accesses(bench, writes=False) == [(None, 0), (0, 24)]

    async def read_the_last_message_of_st0(tables):
        start = len(await tables.general()) - 52
        bench.port.requests.clear()
        await tables.read(0, start)

    await bench.do(read_the_last_message_of_st0)
    assert len(accesses(bench, writes=False)) == 1


@pytest.mark.parametrize("code", [ResponseCode.IAR, ResponseCode.ONP])
async def test_a_long_write_that_overruns_changes_nothing_on_a_strict_meter(code):
    bench = Bench(SMALL_TABLE, quirk=strict(code))
    with pytest.raises(RefusedError):
        await bench.do(lambda tables: tables.write(MT200, None, b"x" * 209))
    assert bench.table(MT200) == CONTENT


async def test_a_pending_copy_with_no_end_is_read_up_to_one_mebibyte():
    def endless(request, honest):
        access = services.table_access(request)
        return services.read_reply(bytes(access.count)) if access else honest(request)

    with pytest.raises(TooLargeError, match="1,048,576 bytes"):
        await Bench(quirk=endless).do(lambda tables: tables.read_pending(5))
