import pytest

from emcm.client.errors import NotAllowedError, RefusedError, TooLargeError
from emcm.links.line import LinkError
from emcm.protocols.c1218 import services
from tests.helpers.emulated_meter import MT200, Bench
from tests.helpers.quirks import CONTENT, SMALL, SMALL_TABLE, cut, full_reads, padding

# Four full messages, to the byte.


def iar_at_the_end(request, honest):
    reply = honest(request)
    return b"\x05" if reply == services.read_reply(b"") else reply


def onp_on_overshoot(request, honest):
    reply = honest(request)
    short = request[0] == services.READ_OFFSET and len(reply) - 4 < services.parse_read(request)[2]
    return b"\x04" if short else reply


@pytest.mark.parametrize(
    "quirk",
    [
        *(full_reads(lambda *_, code=code: bytes([code])) for code in (1, 4, 5, 9)),
        full_reads(cut),
        iar_at_the_end,
        onp_on_overshoot,
    ],
)
async def test_an_oversized_full_read_goes_on_by_offset(quirk):
    assert await Bench(SMALL_TABLE, quirk=quirk).do(lambda tables: tables.read(MT200)) == CONTENT


async def test_full_reads_as_is():
    bench = Bench(SMALL_TABLE, quirk=full_reads(cut), continue_full_reads=False)
    assert await bench.do(lambda tables: tables.read_for_user(MT200)) == CONTENT[:52]
    assert await bench.do(lambda tables: tables.read_for_user(MT200, 0)) == CONTENT
    assert await bench.do(lambda tables: tables.read(MT200)) == CONTENT
    with pytest.raises(RefusedError, match="onp"):
        await Bench(SMALL_TABLE, continue_full_reads=False).do(lambda tables: tables.read_for_user(MT200))


@pytest.mark.parametrize(
    ("table", "offset", "length"), [(0, None, 0), (0, 4, 0), (1, 20, 40), (5, 0, 0), (52, 2, 9)]
)
async def test_padding_is_dropped_where_the_size_is_known(table, offset, length):
    bench = Bench(SMALL, quirk=padding)
    assert await bench.do(lambda tables: tables.read(table, offset, length)) == bench.table(table)[offset:]


async def test_endless_padding_ends_at_the_limit():
    with pytest.raises(TooLargeError):
        await Bench(SMALL_TABLE, quirk=padding).do(lambda tables: tables.read(MT200, 0, 0, 1000))


@pytest.mark.parametrize("offset", [None, 9])
async def test_a_long_write_that_overruns_changes_nothing(offset):
    bench = Bench(SMALL_TABLE)
    with pytest.raises(RefusedError):
        await bench.do(lambda tables: tables.write(MT200, offset, b"x" * (209 - (offset or 0))))
    assert bench.table(MT200) == CONTENT


async def test_a_procedure_is_never_split():
    bench = Bench(SMALL)
    with pytest.raises(Exception, match="does not fit"):
        await bench.do(lambda tables: tables.write(7, None, bytes(60)))
    assert not {0x40, 0x4F} & set(bench.services())


async def test_no_write_is_sent_unless_allowed():
    bench = Bench(allow_writes=False)
    with pytest.raises(NotAllowedError):
        await bench.do(lambda tables: tables.write(5, 0, b"x"))
    assert not {0x40, 0x4F} & set(bench.services())


@pytest.mark.parametrize("reply", ["00", "00 00 02 41 bf", "00 00 01 41 00", "00 00 03 01 01 01 fd"])
async def test_a_malformed_reply_is_shown(reply):
    bench = Bench(
        quirk=lambda request, honest: bytes.fromhex(reply) if request[0] == 0x3F else honest(request)
    )
    with pytest.raises(LinkError, match=reply):
        await bench.do(lambda tables: tables.read(6, 0, 2))


@pytest.mark.parametrize(("table", "shown"), [(1, True), (42, False), (8, False)])
async def test_a_malformed_reply_is_quoted_unless_it_may_hold_a_secret(table, shown):
    bench = Bench(
        quirk=lambda request, honest: b"\0\0\2\xab\xcd\0" if request[0] in (0x30, 0x3F) else honest(request)
    )
    with pytest.raises(LinkError, match="checksum") as caught:
        await bench.do(lambda tables: tables.read(table, 0, 2))
    assert ("ab cd" in str(caught.value)) == shown
