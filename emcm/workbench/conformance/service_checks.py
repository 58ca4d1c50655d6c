"""Tests of the services. Each begins in the base state, and none sends a write or a password."""

from hmac import compare_digest

from emcm.protocols.c1218 import c1221, services
from emcm.protocols.c1218.packet import ACK, DEFAULT_PACKET_SIZE, FIRST_PACKET, MULTI_PACKET, OVERHEAD
from emcm.protocols.c1218.services import ResponseCode
from emcm.workbench.conformance.link_checks import filled, overfill, withhold_ack
from emcm.workbench.conformance.link_tester import (
    IDENTIFY,
    LOGOFF,
    TERMINATE,
    LinkTester,
    NonconformanceError,
    NotRunError,
    check_code,
)

_SIZE, _PACKETS = 128, 2
# Its ACK timer is longer than the default, so a meter that keeps the default repeats too soon.
_TIMING = c1221.make_timing(30, 1, 5, 3)


async def identify(probe: LinkTester) -> None:
    reply = (await probe.ask(IDENTIFY, "identify")).data
    if not services.is_whole_identify_reply(reply):
        raise NonconformanceError("the list of features is malformed, or has one that we don't know")
    found, expected = reply[1], services.STANDARDS[probe.settings.protocol]
    if found != expected:
        raise NonconformanceError(f"the meter names standard {found}, not {expected}; check --protocol")


async def service_order(probe: LinkTester) -> None:
    read, negotiate = services.read_offset(0, 0, 1), services.negotiate(DEFAULT_PACKET_SIZE, 1)
    for message, name, expected in (
        (_logon(probe), "logon before identify", ResponseCode.ISSS),
        (read, "a read before identify", ResponseCode.ISSS),
        (IDENTIFY, "identify", ResponseCode.OK),
        (read, "a read before logon", ResponseCode.ISSS),
        (LOGOFF, "logoff before logon", ResponseCode.ISSS),
        (_logon(probe), "logon", ResponseCode.OK),
        (IDENTIFY, "identify in a session", ResponseCode.ISSS),
        (negotiate, "negotiate in a session", ResponseCode.ISSS),
        (LOGOFF, "logoff", ResponseCode.OK),
        (read, "a read after logoff", ResponseCode.ISSS),
    ):
        reply = await probe.ask(message, name, None)
        if message != negotiate or reply.data[0] != ResponseCode.SNS:
            check_code(reply, name, expected)


async def terminate(probe: LinkTester) -> None:
    await probe.ask(IDENTIFY, "identify")
    await probe.ask(_logon(probe), "logon")
    await probe.ask(TERMINATE, "terminate")
    reply = await probe.ask(IDENTIFY, "identify after terminate", None)
    probe.ignores_terminate = reply.data[0] == ResponseCode.ISSS
    check_code(reply, "identify after terminate", ResponseCode.OK)


async def negotiation(probe: LinkTester) -> None:
    size, packets, _ = await _negotiate(probe)
    if not (OVERHEAD < size <= _SIZE and 0 < packets <= _PACKETS):
        raise NonconformanceError(
            f"asked for {_PACKETS} packets of {_SIZE} bytes, it grants {packets} of {size}"
        )
    await probe.ask(filled(size), f"a packet of the {size} bytes granted", None)


async def negotiation_ends(probe: LinkTester) -> None:
    if (await _negotiate(probe))[0] <= DEFAULT_PACKET_SIZE:
        raise NotRunError("the meter grants no more than the default size")
    await probe.ask(TERMINATE, "terminate")
    await overfill(probe, DEFAULT_PACKET_SIZE, " after terminate")


async def multi_packet(probe: LinkTester) -> None:
    if (await _negotiate(probe))[1] < _PACKETS:
        raise NotRunError("the meter grants only one packet")
    logon, name = _logon(probe), "logon in two packets"
    await probe.send(probe.packet(logon[:5], MULTI_PACKET | FIRST_PACKET, 1))
    await probe.expect(ACK, "the first of two packets")
    await probe.expect_silence("the first of two packets")
    reply = await probe.request(probe.packet(logon[5:], MULTI_PACKET), name)
    await probe.send(ACK)
    check_code(reply, name, ResponseCode.OK)


async def baud_change(probe: LinkTester) -> None:
    baud, base = probe.settings.session_baud, probe.line.baud
    if baud is None or baud == base:
        raise NotRunError("give another speed with --session-baud")
    code = bytes((services.baud_code(baud),))
    if (await _negotiate(probe, code))[2] != code:
        raise NotRunError(f"the meter does not grant {baud} baud")
    await probe.line.set_baud(baud)
    await probe.ask(TERMINATE, f"terminate at {baud} baud")
    await probe.line.set_baud(base)
    await probe.ask(IDENTIFY, f"identify back at {base} baud")


async def timing_setup(probe: LinkTester) -> None:
    _only_c1221(probe)
    await probe.ask(IDENTIFY, "identify")
    reply = await _ask_optional(probe, c1221.timing_setup(_TIMING), "timing setup")
    await withhold_ack(probe, _logon(probe), "logon", c1221.parse_timing(reply).ack_us)


async def authentication(probe: LinkTester) -> None:
    _only_c1221(probe)
    if (key := probe.settings.key) is None:
        raise NotRunError("give the key with --key-env or --key-file")
    identity = services.parse_identify_reply((await probe.ask(IDENTIFY, "identify")).data)
    if not identity.wants_des or len(identity.ticket) != c1221.KEY_SIZE:
        raise NonconformanceError("the meter does not offer authentication by DES")
    await probe.ask(_logon(probe), "logon")
    request = c1221.authenticate(probe.settings.key_id, key, identity.ticket)
    reply = await probe.ask(request, "authenticate")
    if not compare_digest(reply.data, c1221.authenticate_reply(key, request)):
        raise NonconformanceError("the meter did not prove that it holds the key")


def _logon(probe: LinkTester) -> bytes:
    return services.logon(probe.settings.user_id, probe.settings.user)


def _only_c1221(probe: LinkTester) -> None:
    if probe.settings.protocol != "c1221":
        raise NotRunError("it belongs to C12.21")


async def _ask_optional(probe: LinkTester, message: bytes, name: str) -> bytes:
    reply = await probe.ask(message, name, None)
    if reply.data[0] == ResponseCode.SNS:
        raise NotRunError(f"the meter does not support {name}")
    check_code(reply, name, ResponseCode.OK)
    return reply.data


async def _negotiate(probe: LinkTester, baud_codes: bytes = b"") -> tuple[int, int, bytes]:
    await probe.ask(IDENTIFY, "identify")
    # With no offer, the speed is the meter's choice.
    offer = baud_codes or bytes((services.baud_code(probe.line.baud),))
    reply = await _ask_optional(probe, services.negotiate(_SIZE, _PACKETS, offer), "negotiate")
    return services.parse_negotiation(reply)
