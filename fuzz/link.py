"""The link layer and the trace, on any bytes at any times, with any sizes."""

from emcm.protocols.c1218.dissector import Dissector
from emcm.protocols.c1218.link import Link
from emcm.protocols.c1218.packet import ACK, NAK, OVERHEAD, TIMINGS, build_packet, frame_size, is_good_packet
from fuzz._input import chunks, join

RAW, FRAMED, WAIT, SEND, ECHO = range(5)

SEEDS = [
    join((0, b"\x00\x01\x00"), (RAW, build_packet(b"\x20")), (SEND, b"\x00"), (RAW, NAK + ACK)),
    join((0, b"\x00\x04\x00"), (FRAMED, b"\x00\xc0\x01\x40\x00\x07"), (FRAMED, b"\x00\xa0\x00\x00\x01")),
    join(
        (0, b"\x00\x04\x05"), (SEND, bytes(70)), (ECHO, b""), (RAW, ACK), (RAW, b"\xee\x05"), (WAIT, b"\x40")
    ),
]


def check(data: bytes) -> None:
    steps = chunks(data)
    size, packets, identity = next(steps, (0, b""))[1][:3].ljust(3, b"\0")
    link = Link(TIMINGS["c1218"], 1042, identity)
    link.packet_size, link.max_packets = 24 + size, packets or 1
    watcher = Dissector(is_meter=bool(size & 1))
    now_us, out = 1, b""
    for kind, body in steps:
        if kind % 5 == WAIT:
            now_us += sum(body) * 20_000
            due_us = link.deadline_us
            out = link.receive(b"", now_us)
            assert link.deadline_us == due_us, "silence moved a timer"
            out += link.expire(now_us)
            assert link.deadline_us is None or link.deadline_us > now_us, "a timer fired and is still due"
        elif kind % 5 == SEND:
            out = link.send(body[: link.capacity], now_us)
        else:
            heard = out if kind % 5 == ECHO else body
            if kind % 5 == FRAMED and len(body) >= 3:
                # No fuzzer guesses a CRC.
                heard = build_packet(body[3:], body[1], body[2], body[0])
            watcher.received(heard)
            out = link.receive(heard, now_us)
        watcher.sent(out)
        _check_output(out, link.packet_size)
        assert all(
            len(message) <= (link.packet_size - OVERHEAD) * link.max_packets for message in link.messages
        )
        link.messages.clear()


def _check_output(out: bytes, packet_size: int) -> None:
    while out:
        frame = out[: frame_size(out)]
        assert frame in (ACK, NAK) or (is_good_packet(frame) and len(frame) <= packet_size), frame.hex()
        out = out[len(frame) :]
