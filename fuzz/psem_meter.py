"""The emulator, given any requests in good packets. It must answer each, and still serve afterwards."""

from emcm.formats.values import parse_time
from emcm.kernel.clock import DAY, SECOND
from emcm.meter.device import Meter
from emcm.meter.port import Port, PortOptions
from emcm.meter.services import BASE
from emcm.models.profile_file import load_profile, shipped_profiles
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.link import Link
from emcm.protocols.c1218.packet import TIMINGS
from emcm.protocols.c1218.services import ResponseCode
from fuzz._input import chunks, join

PROFILES = [load_profile(name) for name in shipped_profiles()]
START_US = parse_time("2027-01-04T10:20:30Z")
OPENING = [b"\x20", services.negotiate(512, 4, b"\x08\x06"), services.logon(1, "fuzz")]
REQUESTS = [
    services.read(0),
    services.read_offset(1, 2, 3),
    b"\x3e",
    b"\x32\x00\x01\x00\x01\x00\x00\x00\x02",
    b"\x41\x00\x05\x00\x00\x00\x01" + b"A" * 20 + b"\xec",
    services.write_offset(5, 1, b"ab"),
    *(services.write(7, bytes((number, 0, 1, 3))) for number in (4, 6, 9)),
    services.write(7, bytes((10, 0, 1, 3, 30, 6, 15, 12, 0, 0, 0))),
    services.security(bytes(20)),
    b"\x53\x09" + bytes(9),
    b"\x52",
    b"\x22",
]
SEEDS = [
    bytes((setup,)) + join(*((0, message) for message in (*OPENING, request, b"\x71\x1e\x01\x04\x03")))
    for setup, request in enumerate(REQUESTS)
]


def check(data: bytes) -> None:
    setup = data[0] if data else 0
    meter = Meter(PROFILES[(setup & 0x1F) % len(PROFILES)], password=bytes(20) if setup & 0x80 else None)
    protocol = "c1218" if setup & 0x20 else "c1221"
    port = Port(meter, protocol, options=PortOptions(key=bytes(8) if setup & 0x40 else None))
    client, now_us = Link(TIMINGS[protocol], 0), START_US
    for pause_s, request in chunks(data[1:]):
        now_us += pause_s // 16 * SECOND
        while port.deadline_us is not None and port.deadline_us <= now_us:
            port.expire(port.deadline_us)
        if port.state == BASE:
            client.reset()
        if len(request) > client.capacity:
            continue
        if request[:1] < bytes((services.IDENTIFY,)):
            # No service has such a code. On the line it could equal a reply, and so pass for an echo.
            reply = port.answer(request, now_us)
        else:
            reply = _exchange(client, port, request, now_us)
        assert reply[0] < len(ResponseCode), reply.hex()
        assert reply[0] == ResponseCode.OK or len(reply) == 1, reply.hex()
        if reply[0] == ResponseCode.OK and request[0] & 0xF0 == services.NEGOTIATE:
            client.packet_size, client.max_packets, _ = services.parse_negotiation(reply)
    port.expire(now_us + DAY)
    assert (port.state, port.baud, port.deadline_us) == (BASE, 9600, None)


def _exchange(client: Link, port: Port, request: bytes, now_us: int) -> bytes:
    wire = client.send(request, now_us)
    while wire:
        wire = client.receive(port.receive(wire, now_us), now_us)
    assert len(client.messages) == 1, f"{len(client.messages)} replies to {request.hex()}"
    return client.messages.pop()
