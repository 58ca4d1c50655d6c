"""Meters that are each wrong in one way, by the conformance test that should say so."""

from dataclasses import replace

from emcm.kernel.clock import MILLISECOND, SECOND
from emcm.media.serial_line import MemoryLine
from emcm.meter.port import Port
from emcm.meter.services import BASE, IDENTIFIED
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.link import Link
from emcm.protocols.c1218.packet import ACK, NAK, TOGGLE, TURNAROUND_US, build_packet, is_good_packet


class SpeedLine(MemoryLine):
    """Nothing crosses while the two ends differ in speed."""

    def write(self, data):
        if self.baud == self._far_end.baud:
            super().write(data)


class HastyLine(SpeedLine):
    """The meter's answer starts the moment that the request ends."""

    def write(self, data):
        self.now_us -= TURNAROUND_US
        super().write(data)

    async def read(self, until_us):
        data = await super().read(until_us)
        self.now_us -= TURNAROUND_US if data else 0
        return data


def with_link(**methods):
    """Each method is given the sound one before its own arguments."""

    def bind(name, method):
        return lambda self, *args: method(self, getattr(Link, name).__get__(self), *args)

    broken = type("BrokenLink", (Link,), {"__slots__": (), **{n: bind(n, m) for n, m in methods.items()}})

    class Broken(Port):
        def __init__(self, *args, **options):
            super().__init__(*args, **options)
            self._link.__class__ = broken

    return Broken


def with_timing(**changes):
    class Broken(Port):
        def _return_to_base(self):
            super()._return_to_base()
            self._link.timing = replace(self._link.timing, **changes)

    return Broken


def with_answer(change):
    """`change(port, request, sound)` gives the reply, where `sound(request)` is a sound meter's."""

    class Broken(Port):
        def answer(self, request, now_us):
            return change(self, request, lambda asked: Port.answer(self, asked, now_us))

    return Broken


def with_output(change):
    class Broken(Port):
        def receive(self, data, now_us):
            return change(data, super().receive(data, now_us))

    return Broken


def with_reply(service, change):
    def answer(port, request, sound):
        reply = sound(request)
        return change(reply) if request[0] == service and reply[0] == 0 else reply

    return with_answer(answer)


def _skip_crc(link, sound, packet, now_us):
    return sound(build_packet(packet[6:-2], packet[2], packet[3], packet[1]), now_us)


def _nak_twice(link, sound, packet, now_us):
    return sound(packet, now_us) * (1 if is_good_packet(packet) else 2)


def _forget_last(link, sound, packet, now_us):
    link._last_good = b""
    return sound(packet, now_us)


def _stuck_toggle(link, sound, *args):
    link._toggle = TOGGLE
    return sound(*args)


def _wrong_crc(link, sound, *args):
    link._sent = sound(*args)[:-2] + b"\0\0"
    return link._sent


def _flip_on_nak(link, sound, now_us):
    link._sent = build_packet(link._sent[6:-2], link._sent[2] ^ TOGGLE)
    return sound(now_us)


def _any_size(link, sound, packet, now_us):
    size, link.packet_size = link.packet_size, 8192
    out, link.packet_size = sound(packet, now_us), size
    return out


def _keep_size(link, sound):
    size = link.packet_size
    sound()
    link.packet_size = size


def _logon_at_once(port, request, sound):
    if request[0] == services.LOGON and port.state == BASE:
        port.state = IDENTIFIED
    return sound(request)


def _stay_in_session(port, request, sound):
    return services.OK if request == b"\x21" and port.state > IDENTIFIED else sound(request)


def _keep_setting(service):
    def answer(port, request, sound):
        reply = sound(request)
        if request[0] == service:
            port._once_acknowledged = None
        return reply

    return with_answer(answer)


def _idle_for(silence_us):
    class Broken(Port):
        def receive(self, data, now_us):
            out = super().receive(data, now_us)
            self._silence_us = self._silence_us and silence_us
            return out

    return Broken


class _NeverGivesUp(Port):
    def expire(self, now_us):
        state, gave_up = self.state, self._link.awaiting_ack
        out = super().expire(now_us)
        self.state = state if gave_up else self.state
        return out


# The test, the meter, words of the verdict, and the other tests that can't but notice the same flaw.
BROKEN = [
    ("contact", with_output(lambda heard, out: b""), "gives silence", ""),
    ("ack", with_output(lambda heard, out: out.removeprefix(ACK) or out), "got a packet, not an ACK", ""),
    ("nak", with_link(_on_packet=_skip_crc), "CRC 1010 got an ACK, not a NAK", ""),
    ("nak", with_link(_on_packet=_nak_twice), "a NAK came after a NAK", ""),
    ("retry", with_timing(sends_on_nak=5), "replies were 5", ""),
    ("retry", with_link(_on_nak=_flip_on_nak), "not the same reply", ""),
    ("retry", with_link(_on_nak=lambda *_: b""), "NAK was ignored", ""),
    ("character_gap", with_timing(character_us=450 * MILLISECOND), "sooner than the timer", ""),
    ("character_gap", with_link(expire=lambda _, sound, now: sound(now).strip(NAK)), "got silence", ""),
    ("ack_timeout", with_timing(ack_us=1900 * MILLISECOND), "sooner than the timer", ""),
    ("traffic_timeout", with_timing(sends_on_silence=4), "replies were 4, not 3", ""),
    ("traffic_timeout", with_timing(sends_on_silence=2), "replies were 2, not 3", ""),
    ("traffic_timeout", _NeverGivesUp, "gave up got isss", ""),
    ("idle_timeout", _idle_for(4500 * MILLISECOND), "not isss", ""),
    ("idle_timeout", _idle_for(60 * SECOND), "got isss", ""),
    ("duplicate", with_link(_on_packet=_forget_last), "a packet came after", ""),
    ("toggle", with_link(send=_stuck_toggle), "same toggle", ""),
    ("noise", with_link(receive=lambda _, sound, d, now: sound(d, now) if d[0] else NAK), "got a NAK", ""),
    ("oversized_packet", with_link(_on_packet=_any_size), "65 bytes got an ACK", "negotiation_ends"),
    ("identify", with_reply(0x20, lambda reply: reply[:-1]), "features is malformed", ""),
    ("identify", with_reply(0x20, lambda reply: b"\0\x09" + reply[2:]), "standard 9", ""),
    ("service_order", with_answer(_logon_at_once), "logon before identify got ok", ""),
    ("terminate", with_answer(_stay_in_session), "after terminate got isss", ""),
    ("negotiation", with_reply(0x61, lambda reply: reply[:3] + b"\x09" + reply[4:]), "grants 9 of", ""),
    ("negotiation_ends", with_link(reset=_keep_size), "after terminate got an ACK", ""),
    ("multi_packet", with_link(_on_part=lambda *_: ACK), "not a reply", ""),
    ("baud_change", _keep_setting(0x61), "at 19200 baud got silence", ""),
    ("timing_setup", _keep_setting(0x71), "sooner than the timer of 5 s", ""),
    ("authentication", with_reply(0x53, lambda reply: reply[:3] + bytes(8)), "did not prove", ""),
    ("crc", with_link(send=_wrong_crc), "had a wrong CRC", ""),
]
