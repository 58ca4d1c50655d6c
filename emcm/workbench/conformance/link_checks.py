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


async def ack(probe: LinkTester) -> None:
    await probe.send(probe.packet(IDENTIFY))
    probe.measured_us["ack"] = (await probe.expect(ACK, "identify")).after_us
    probe.measured_us["reply"] = (await probe.expect_reply("identify")).after_us
    await probe.send(ACK)
    await probe.expect_silence("the reply was acknowledged")


async def nak(probe: LinkTester) -> None:
    packet = probe.packet(IDENTIFY)
    crc = int.from_bytes(packet[-2:])
    for wrong in (0x1010 if crc != 0x1010 else 0, *(crc ^ 0x8000 >> bit for bit in range(10))):
        await probe.send(packet[:-2] + wrong.to_bytes(2))
        after_us = (await probe.expect(NAK, f"the wrong CRC {wrong:04x}")).after_us
        probe.measured_us["slowest_nak"] = max(after_us, probe.measured_us.get("slowest_nak", 0))
        await probe.expect_silence("a NAK")


async def retry(probe: LinkTester) -> None:
    first, replies = await probe.request(probe.packet(IDENTIFY), "identify"), 1
    while replies < _MOST_REPLIES:
        await probe.send(NAK)
        if not (again := await probe.next(probe.timing.ack_us + MARGIN_US)).raw:
            break
        _check_same(first, again, "a NAK")
        probe.measured_us["slowest_repeat"] = max(again.after_us, probe.measured_us.get("slowest_repeat", 0))
        if again.after_us >= probe.timing.ack_us:
            raise NonconformanceError("a NAK was ignored: the reply came again only as the ACK timer ran out")
        replies += 1
    _check_count(replies, _REPLIES_ON_NAK[probe.settings.protocol], "NAKs")


async def character_gap(probe: LinkTester) -> None:
    await probe.send(probe.packet(IDENTIFY)[:HEADER_SIZE])
    frame = await probe.expect(NAK, "a packet that stops short", probe.timing.traffic_us)
    _check_timer(probe, "nak", frame, probe.timing.character_us)


async def ack_timeout(probe: LinkTester) -> None:
    await withhold_ack(probe, IDENTIFY, "identify", probe.timing.ack_us)


async def traffic_timeout(probe: LinkTester) -> None:
    first, replies = await probe.request(probe.packet(IDENTIFY), "identify"), 1
    while replies < _MOST_REPLIES and (again := await _repeat(probe, probe.timing.traffic_us)).raw:
        _check_same(first, again, "silence")
        probe.measured_us["last_reply"] = again.after_us
        replies += 1
    _check_count(replies, (_REPLIES_ON_SILENCE,), "silence")
    await probe.ask(IDENTIFY, "identify after the meter gave up")


async def idle_timeout(probe: LinkTester) -> None:
    await probe.ask(IDENTIFY, "identify")
    limit_us = probe.timing.traffic_us
    for quiet_us, expected in (
        (limit_us - MARGIN_US, ResponseCode.ISSS),
        (limit_us + MARGIN_US, ResponseCode.OK),
    ):
        await probe.expect_silence("the reply was acknowledged", quiet_us)
        await probe.ask(IDENTIFY, f"identify after {quiet_us // SECOND} s of silence", expected)


async def duplicate(probe: LinkTester) -> None:
    packet = probe.packet(IDENTIFY)
    await probe.request(packet, "identify")
    await probe.send(ACK)
    await probe.send(packet)
    await probe.expect(ACK, "a duplicate")
    await probe.expect_silence("the ACK of a duplicate", probe.timing.ack_us)


async def toggle(probe: LinkTester) -> None:
    toggles = [(await probe.ask(IDENTIFY, "identify", None)).raw[2] & TOGGLE for _ in range(3)]
    if toggles[1] in (toggles[0], toggles[2]):
        raise NonconformanceError("two new packets in a row have the same toggle")


async def noise(probe: LinkTester) -> None:
    name = "identify behind noise"
    reply = await probe.request(b"\x00\xff\x55" + probe.packet(IDENTIFY), name)
    await probe.send(ACK)
    check_code(reply, name, ResponseCode.OK)


async def oversized_packet(probe: LinkTester) -> None:
    await overfill(probe, DEFAULT_PACKET_SIZE)


async def crc(probe: LinkTester) -> None:
    """Over all the tests before it."""
    if not probe.packets:
        raise NotRunError("no packet came")
    if probe.bad_crcs:
        raise NonconformanceError(f"{probe.bad_crcs} of {probe.packets} packets had a wrong CRC")


async def turnaround(probe: LinkTester) -> None:
    """Likewise. A pty or a socket beats the baud rate, and then none of the time is the line's."""
    if not probe.answers_us:
        raise NotRunError("no answer came")
    is_real = all(took_us > wire_us * 0.9 for took_us, wire_us in probe.answers_us)
    least_us = max(0, min(took_us - wire_us * is_real for took_us, wire_us in probe.answers_us))
    probe.measured_us["quickest_answer"] = least_us
    if least_us < TURNAROUND_US:
        raise NonconformanceError(f"an answer began after {least_us} µs, sooner than {TURNAROUND_US} µs")


async def light_levels(probe: LinkTester) -> None:
    raise NotRunError("it needs a photometer")


def filled(size: int) -> bytes:
    """A harmless request that makes a packet of this size."""
    return IDENTIFY.ljust(size - OVERHEAD, b"\0")


async def overfill(probe: LinkTester, limit: int, when: str = "") -> None:
    await probe.send(probe.packet(filled(limit + 1)))
    await probe.expect(NAK, f"a packet of {limit + 1} bytes{when}", probe.timing.traffic_us)


async def withhold_ack(probe: LinkTester, message: bytes, name: str, timer_us: int) -> None:
    first = await probe.request(probe.packet(message), name)
    again = await _repeat(probe, max(timer_us, probe.timing.traffic_us))
    _check_same(first, again, "silence")
    await probe.send(ACK)
    _check_timer(probe, "repeat", again, timer_us)


async def _repeat(probe: LinkTester, within_us: int) -> ObservedFrame:
    frame = await probe.next(within_us + MARGIN_US)
    return await probe.next(probe.timing.ack_us) if frame.raw == ACK else frame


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


def _check_timer(probe: LinkTester, what: str, frame: ObservedFrame, timer_us: int) -> None:
    probe.measured_us[what] = frame.after_us
    if frame.after_us < timer_us:
        found = f"{frame} came after {frame.after_us / SECOND:.3f} s"
        raise NonconformanceError(f"{found}, sooner than the timer of {timer_us / SECOND:g} s")
