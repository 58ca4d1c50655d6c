"""Tests of the link layer. Each begins in the base state."""

from emcm.kernel.clock import SECOND
from emcm.protocols.c1218.packet import (
    ACK,
    DEFAULT_PACKET_SIZE,
    HEADER_SIZE,
    NAK,
    OVERHEAD,
    TOGGLE,
    TURNAROUND_US,
)
from emcm.protocols.c1218.services import ResponseCode
from emcm.workbench.conformance.link_tester import (
    IDENTIFY,
    MARGIN_US,
    LinkTester,
    NonconformanceError,
    NotRunError,
    ObservedFrame,
    check_code,
)

_REPLIES_ON_NAK = {"c1218": (3, 4), "c1221": (4,)}
_REPLIES_ON_SILENCE = 3
_MOST_REPLIES = 10


async def ack(tester: LinkTester) -> None:
    """A good packet gets an ACK and then a reply, and nothing follows our ACK of that."""
    await tester.send(tester.packet(IDENTIFY))
    tester.measured_us["ack"] = (await tester.expect(ACK, "identify")).after_us
    tester.measured_us["reply"] = (await tester.expect_reply("identify")).after_us
    await tester.send(ACK)
    await tester.expect_silence("the reply was acknowledged")


async def nak(tester: LinkTester) -> None:
    """A packet with a wrong CRC gets a NAK, and nothing more."""
    packet = tester.packet(IDENTIFY)
    crc = int.from_bytes(packet[-2:])
    for wrong in (0x1010 if crc != 0x1010 else 0, *(crc ^ 0x8000 >> bit for bit in range(10))):
        await tester.send(packet[:-2] + wrong.to_bytes(2))
        after_us = (await tester.expect(NAK, f"the wrong CRC {wrong:04x}")).after_us
        tester.measured_us["slowest_nak"] = max(after_us, tester.measured_us.get("slowest_nak", 0))
        await tester.expect_silence("a NAK")


async def retry(tester: LinkTester) -> None:
    """A reply that we NAK is sent again at once, as often as the standard allows."""
    first = await tester.request(tester.packet(IDENTIFY), "identify")
    replies = 1
    while replies < _MOST_REPLIES:
        await tester.send(NAK)
        if not (again := await tester.next(tester.timing.ack_us + MARGIN_US)).raw:
            break
        _check_same(first, again, "a NAK")
        tester.measured_us["slowest_repeat"] = max(
            again.after_us, tester.measured_us.get("slowest_repeat", 0)
        )
        if again.after_us >= tester.timing.ack_us:
            raise NonconformanceError("a NAK was ignored: the reply came again only as the ACK timer ran out")
        replies += 1
    _check_count(replies, _REPLIES_ON_NAK[tester.settings.protocol], "NAKs")


async def character_gap(tester: LinkTester) -> None:
    """A packet that stops short gets a NAK, but not before the character timer has run out."""
    await tester.send(tester.packet(IDENTIFY)[:HEADER_SIZE])
    frame = await tester.expect(NAK, "a packet that stops short", tester.timing.traffic_us)
    _check_timer(tester, "nak", frame, tester.timing.character_us)


async def ack_timeout(tester: LinkTester) -> None:
    """A reply that we do not acknowledge is sent again, but not before the ACK timer has run out."""
    await withhold_ack(tester, IDENTIFY, "identify", tester.timing.ack_us)


async def traffic_timeout(tester: LinkTester) -> None:
    """A reply that we never acknowledge is sent three times, and the meter then returns to its base state."""
    first = await tester.request(tester.packet(IDENTIFY), "identify")
    replies = 1
    while replies < _MOST_REPLIES and (again := await _repeat(tester, tester.timing.traffic_us)).raw:
        _check_same(first, again, "silence")
        tester.measured_us["last_reply"] = again.after_us
        replies += 1
    _check_count(replies, (_REPLIES_ON_SILENCE,), "silence")
    await tester.ask(IDENTIFY, "identify after the meter gave up")


async def idle_timeout(tester: LinkTester) -> None:
    """Silence takes the meter back to its base state after the traffic timeout, and not before."""
    await tester.ask(IDENTIFY, "identify")
    limit_us = tester.timing.traffic_us
    for quiet_us, expected in (
        (limit_us - MARGIN_US, ResponseCode.ISSS),
        (limit_us + MARGIN_US, ResponseCode.OK),
    ):
        await tester.expect_silence("the reply was acknowledged", quiet_us)
        await tester.ask(IDENTIFY, f"identify after {quiet_us // SECOND} s of silence", expected)


async def duplicate(tester: LinkTester) -> None:
    """A packet that is sent twice is acknowledged twice, and answered once."""
    packet = tester.packet(IDENTIFY)
    await tester.request(packet, "identify")
    await tester.send(ACK)
    await tester.send(packet)
    await tester.expect(ACK, "a duplicate")
    await tester.expect_silence("the ACK of a duplicate", tester.timing.ack_us)


async def toggle(tester: LinkTester) -> None:
    """The meter's toggle bit changes with each new packet."""
    toggles = [(await tester.ask(IDENTIFY, "identify", None)).raw[2] & TOGGLE for _ in range(3)]
    if toggles[1] in (toggles[0], toggles[2]):
        raise NonconformanceError("two new packets in a row have the same toggle")


async def noise(tester: LinkTester) -> None:
    """Stray bytes before a packet are ignored."""
    name = "identify behind noise"
    reply = await tester.request(b"\x00\xff\x55" + tester.packet(IDENTIFY), name)
    await tester.send(ACK)
    check_code(reply, name, ResponseCode.OK)


async def oversized_packet(tester: LinkTester) -> None:
    """A packet that is larger than the default size gets a NAK."""
    await overfill(tester, DEFAULT_PACKET_SIZE)


async def crc(tester: LinkTester) -> None:
    """Every packet of the tests before this one had a good CRC."""
    if not tester.packets:
        raise NotRunError("no packet came")
    if tester.bad_crcs:
        raise NonconformanceError(f"{tester.bad_crcs} of {tester.packets} packets had a wrong CRC")


async def turnaround(tester: LinkTester) -> None:
    """In the tests before this one, the meter never answered sooner than the turnaround delay.

    A pty or a socket is faster than the baud rate, and then none of the time is counted as the line's.
    """
    if not tester.answers_us:
        raise NotRunError("no answer came")
    is_real = all(took_us > wire_us * 0.9 for took_us, wire_us in tester.answers_us)
    least_us = max(0, min(took_us - wire_us * is_real for took_us, wire_us in tester.answers_us))
    tester.measured_us["quickest_answer"] = least_us
    if least_us < TURNAROUND_US:
        raise NonconformanceError(f"an answer began after {least_us} µs, sooner than {TURNAROUND_US} µs")


async def light_levels(tester: LinkTester) -> None:
    raise NotRunError("it needs a photometer")


def filled(size: int) -> bytes:
    """Return a harmless request that makes a packet of this size."""
    return IDENTIFY.ljust(size - OVERHEAD, b"\0")


async def overfill(tester: LinkTester, limit: int, when: str = "") -> None:
    """Send a packet one byte over `limit`, and expect a NAK."""
    await tester.send(tester.packet(filled(limit + 1)))
    await tester.expect(NAK, f"a packet of {limit + 1} bytes{when}", tester.timing.traffic_us)


async def withhold_ack(tester: LinkTester, message: bytes, name: str, timer_us: int) -> None:
    """Leave a reply unacknowledged, and check that it comes again no sooner than `timer_us`."""
    first = await tester.request(tester.packet(message), name)
    again = await _repeat(tester, max(timer_us, tester.timing.traffic_us))
    _check_same(first, again, "silence")
    await tester.send(ACK)
    _check_timer(tester, "repeat", again, timer_us)


async def _repeat(tester: LinkTester, within_us: int) -> ObservedFrame:
    frame = await tester.next(within_us + MARGIN_US)
    return await tester.next(tester.timing.ack_us) if frame.raw == ACK else frame


def _check_same(first: ObservedFrame, again: ObservedFrame, cause: str) -> None:
    if again.raw != first.raw:
        got = "another packet" if again.is_packet else again
        raise NonconformanceError(f"{cause} after the reply got {got}, not the same reply")


def _check_count(replies: int, allowed: tuple[int, ...], cause: str) -> None:
    if replies not in allowed:
        count = f"{replies} or more" if replies == _MOST_REPLIES else replies
        raise NonconformanceError(
            f"on {cause}, the replies were {count}, not {' or '.join(map(str, allowed))}"
        )


def _check_timer(tester: LinkTester, what: str, frame: ObservedFrame, timer_us: int) -> None:
    tester.measured_us[what] = frame.after_us
    if frame.after_us < timer_us:
        found = f"{frame} came after {frame.after_us / SECOND:.3f} s"
        raise NonconformanceError(f"{found}, sooner than the timer of {timer_us / SECOND:g} s")
