"""What a client meets in the field."""

from itertools import count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emcm.client import procedures
from emcm.client.errors import PasswordError, RefusedError
from emcm.kernel import event_loop
from emcm.kernel.clock import HOUR, SECOND
from emcm.links.line import LinkError
from emcm.meter.services import BASE
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.packet import ACK, NAK, build_packet
from tests.helpers.emulated_meter import MT200, START_US, Bench
from tests.helpers.quirks import answering

PATTERN = bytes(range(256)) * 2
SECRET = b"open sesame".ljust(20, b"\0")


async def write_and_read_back(tables):
    await tables.write(MT200, 3, PATTERN)
    return await tables.read(MT200, 3, len(PATTERN))


async def test_a_session_from_start_to_end():
    bench = Bench(meter_password=SECRET, password=SECRET, user_id=99, user="fixeduser")
    assert await bench.do(lambda tables: tables.read(1, 0, 4)) == b"EMCM"
    assert bench.services() == [0x20, 0x61, 0x50, 0x51, 0x3F, 0x52, 0x21]
    assert bench.port.requests[2] == b"\x50\x00\x63fixeduser "
    assert bench.port.state == BASE


@pytest.mark.parametrize(
    "quirk",
    [
        lambda: answering(0x61, b"\x02"),
        lambda: answering(0x61, b"\x00"),
        lambda: answering(0x61, b"\x00\x00\x00\x00\x06"),
        lambda: (
            lambda request, honest: honest(b"\x60\x00\x50\x02")[:4] if request[0] == 0x61 else honest(request)
        ),
        lambda: (
            lambda request, honest: honest(request) + b"\x07\xff" if request[0] == 0x20 else honest(request)
        ),
        lambda: answering(0x50, b"\x06", b"\x07"),
        lambda: answering(0x4F, b"\x06", b"\x07", b"\x06"),
        lambda: answering(0x4F, b"\x09"),
        lambda: answering(0x50, b"\x09"),
    ],
)
async def test_meters_with_quirks(quirk):
    assert await Bench(quirk=quirk()).do(write_and_read_back) == PATTERN


async def test_a_meter_still_in_an_earlier_session():
    bench = Bench()
    for request in (b"\x20", services.logon(1, "earlier")):
        bench.port.answer(request, START_US)
    assert await bench.do(write_and_read_back) == PATTERN
    assert bench.services()[2:5] == [0x20, 0x21, 0x20]


async def test_a_repeated_reply_to_an_earlier_client_is_not_taken_for_ours():
    stale = [build_packet(services.read_reply(b"old"), 0x20)]
    bench = Bench(cable={"to_client": lambda data: (stale.pop() if stale else b"") + data})
    assert await bench.do(write_and_read_back) == PATTERN


async def test_a_meter_that_stays_busy_is_given_up():
    bench = Bench(quirk=answering(0x30, *[b"\x06"] * 1000))
    with pytest.raises(RefusedError, match="bsy"):
        await bench.do(lambda tables: tables.read(1))
    assert 10 * SECOND <= bench.clock.now_us - START_US < 12 * SECOND


async def test_a_refused_password_is_sent_once_and_never_shown():
    bench = Bench(meter_password=SECRET, password=b"wrong guess".ljust(20))
    with pytest.raises(PasswordError) as raised:
        await bench.do(write_and_read_back)
    assert bench.services().count(0x51) == 1
    assert bench.services()[-1] == 0x21
    assert "wrong guess" not in f"{raised.value} {bench.settings}"


@pytest.mark.parametrize("echo", [None, True])
async def test_a_probe_that_echoes(echo):
    assert (
        await Bench("max_packet_size: 64", cable={"echo": True}, echo=echo).do(write_and_read_back) == PATTERN
    )


async def test_every_ack_from_the_meter_is_lost():
    bench = Bench(cable={"to_client": lambda data: data.removeprefix(ACK)})
    assert await bench.do(write_and_read_back) == PATTERN
    assert bench.services().count(0x4F) == 1


@pytest.mark.parametrize(
    ("cable", "settings", "cause"),
    [
        ({"to_meter": lambda _: b""}, {}, "is silent"),
        ({"to_meter": lambda _: b"", "echo": True}, {}, "only our own echo"),
        ({"echo": True}, {"echo": False}, "echoes what is sent"),
        ({"to_client": lambda _: b"\xfe\x80\x00"}, {}, "noise"),
        ({"to_client": lambda data: data[:-1] + b"\xab"}, {}, "bad packets"),
        ({"to_client": lambda _: NAK}, {}, "NAKs"),
        ({"to_client": lambda data: data[:1].strip(b"\xee")}, {}, "then fell silent"),
    ],
)
async def test_each_kind_of_bad_line_is_named(cable, settings, cause):
    bench = Bench(cable=cable, **settings)
    with pytest.raises(LinkError, match=cause):
        await bench.do(write_and_read_back)
    assert bench.clock.now_us - START_US < 10 * SECOND


@given(
    st.dictionaries(
        st.integers(0, 150), st.sampled_from(["lose", "garble", "noise", "cut", "no ack"]), max_size=6
    ),
    st.booleans(),
)
def test_over_a_bad_cable_nothing_runs_twice_and_no_wrong_answer_is_believed(mishaps, echo):
    turns = count()

    def spoil(data):
        return {
            None: data,
            "lose": b"",
            "garble": data[:-1] + bytes([data[-1] ^ 0x40]),
            "noise": b"\xff\x00" + data,
            "cut": data[: len(data) // 2],
            "no ack": data.removeprefix(ACK),
        }[mishaps.get(next(turns))]

    async def work(tables):
        await procedures.call(tables, 7)
        return await write_and_read_back(tables)

    bench = Bench("max_packet_size: 128", cable={"to_meter": spoil, "to_client": spoil, "echo": echo})
    try:
        assert event_loop.run(bench.do(work)) == PATTERN
    except (LinkError, RefusedError):
        assert len(mishaps) >= 3
    assert bench.services().count(0x40) <= 1
    assert bench.services().count(0x4F) <= 1
    assert bench.table(MT200)[3:515] in (PATTERN, bytes(512))


@pytest.mark.parametrize("has_wait", [True, False])
async def test_a_long_pause_keeps_the_session(has_wait):
    async def work(tables):
        await tables.session.pause(HOUR)
        return await tables.read(1, 0, 4)

    bench = Bench(quirk=None if has_wait else answering(0x70, *[b"\x02"] * 9999))
    assert await bench.do(work) == b"EMCM"
    assert bench.services().count(0x50) == 1
    assert HOUR <= bench.clock.now_us - START_US < HOUR + SECOND
