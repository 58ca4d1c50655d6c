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

_SIZE = 128
_PACKETS = 2
# Its ACK timer is longer than the default, so a meter that keeps the default repeats too soon.
_TIMING = c1221.make_timing(30, 1, 5, 3)


async def identify(tester: LinkTester) -> None:
    """The reply to identify is well formed, and names the standard that we speak."""
    reply = (await tester.ask(IDENTIFY, "identify")).data
    if not services.is_whole_identify_reply(reply):
        raise NonconformanceError("the list of features is malformed, or has one that we don't know")
    found = reply[1]
    expected = services.STANDARDS[tester.settings.protocol]
    if found != expected:
        raise NonconformanceError(f"the meter names standard {found}, not {expected}; check --protocol")


async def service_order(tester: LinkTester) -> None:
    """A service that is out of its order gets `isss`."""
    read = services.read_offset(0, 0, 1)
    negotiate = services.negotiate(DEFAULT_PACKET_SIZE, 1)
    for message, name, expected in (
        (_logon(tester), "logon before identify", ResponseCode.ISSS),
        (read, "a read before identify", ResponseCode.ISSS),
        (IDENTIFY, "identify", ResponseCode.OK),
        (read, "a read before logon", ResponseCode.ISSS),
        (LOGOFF, "logoff before logon", ResponseCode.ISSS),
        (_logon(tester), "logon", ResponseCode.OK),
        (IDENTIFY, "identify in a session", ResponseCode.ISSS),
        (negotiate, "negotiate in a session", ResponseCode.ISSS),
        (LOGOFF, "logoff", ResponseCode.OK),
        (read, "a read after logoff", ResponseCode.ISSS),
    ):
        reply = await tester.ask(message, name, None)
        if message != negotiate or reply.data[0] != ResponseCode.SNS:
            check_code(reply, name, expected)


async def terminate(tester: LinkTester) -> None:
    """Terminate takes the meter back to its base state."""
    await tester.ask(IDENTIFY, "identify")
    await tester.ask(_logon(tester), "logon")
    await tester.ask(TERMINATE, "terminate")
    reply = await tester.ask(IDENTIFY, "identify after terminate", None)
    tester.ignores_terminate = reply.data[0] == ResponseCode.ISSS
    check_code(reply, "identify after terminate", ResponseCode.OK)


async def negotiation(tester: LinkTester) -> None:
    """The meter grants no more than we ask for, and takes a packet of the size that it grants."""
    size, packets, _ = await _negotiate(tester)
    if not (OVERHEAD < size <= _SIZE and 0 < packets <= _PACKETS):
        raise NonconformanceError(
            f"asked for {_PACKETS} packets of {_SIZE} bytes, it grants {packets} of {size}"
        )
    await tester.ask(filled(size), f"a packet of the {size} bytes granted", None)


async def negotiation_ends(tester: LinkTester) -> None:
    """The negotiated size ends with the session."""
    if (await _negotiate(tester))[0] <= DEFAULT_PACKET_SIZE:
        raise NotRunError("the meter grants no more than the default size")
    await tester.ask(TERMINATE, "terminate")
    await overfill(tester, DEFAULT_PACKET_SIZE, " after terminate")


async def multi_packet(tester: LinkTester) -> None:
    """A message in two packets is acknowledged packet by packet, and answered once."""
    if (await _negotiate(tester))[1] < _PACKETS:
        raise NotRunError("the meter grants only one packet")
    logon = _logon(tester)
    name = "logon in two packets"
    await tester.send(tester.packet(logon[:5], MULTI_PACKET | FIRST_PACKET, 1))
    await tester.expect(ACK, "the first of two packets")
    await tester.expect_silence("the first of two packets")
    reply = await tester.request(tester.packet(logon[5:], MULTI_PACKET), name)
    await tester.send(ACK)
    check_code(reply, name, ResponseCode.OK)


async def baud_change(tester: LinkTester) -> None:
    """A negotiated speed is used until terminate, and no longer."""
    baud = tester.settings.session_baud
    base = tester.line.baud
    if baud is None or baud == base:
        raise NotRunError("give another speed with --session-baud")
    code = bytes((services.baud_code(baud),))
    if (await _negotiate(tester, code))[2] != code:
        raise NotRunError(f"the meter does not grant {baud} baud")
    await tester.line.set_baud(baud)
    await tester.ask(TERMINATE, f"terminate at {baud} baud")
    await tester.line.set_baud(base)
    await tester.ask(IDENTIFY, f"identify back at {base} baud")


async def timing_setup(tester: LinkTester) -> None:
    """The meter keeps the ACK timer that it has agreed to."""
    _only_c1221(tester)
    await tester.ask(IDENTIFY, "identify")
    reply = await _ask_optional(tester, c1221.timing_setup(_TIMING), "timing setup")
    await withhold_ack(tester, _logon(tester), "logon", c1221.parse_timing(reply).ack_us)


async def authentication(tester: LinkTester) -> None:
    """The meter accepts our key, and proves that it holds it too."""
    _only_c1221(tester)
    if (key := tester.settings.key) is None:
        raise NotRunError("give the key with --key-env or --key-file")
    identity = services.parse_identify_reply((await tester.ask(IDENTIFY, "identify")).data)
    if not identity.wants_des or len(identity.ticket) != c1221.KEY_SIZE:
        raise NonconformanceError("the meter does not offer authentication by DES")
    await tester.ask(_logon(tester), "logon")
    request = c1221.authenticate(tester.settings.key_id, key, identity.ticket)
    reply = await tester.ask(request, "authenticate")
    if not compare_digest(reply.data, c1221.authenticate_reply(key, request)):
        raise NonconformanceError("the meter did not prove that it holds the key")


def _logon(tester: LinkTester) -> bytes:
    return services.logon(tester.settings.user_id, tester.settings.user)


def _only_c1221(tester: LinkTester) -> None:
    if tester.settings.protocol != "c1221":
        raise NotRunError("it belongs to C12.21")


async def _ask_optional(tester: LinkTester, message: bytes, name: str) -> bytes:
    reply = await tester.ask(message, name, None)
    if reply.data[0] == ResponseCode.SNS:
        raise NotRunError(f"the meter does not support {name}")
    check_code(reply, name, ResponseCode.OK)
    return reply.data


async def _negotiate(tester: LinkTester, baud_codes: bytes = b"") -> tuple[int, int, bytes]:
    await tester.ask(IDENTIFY, "identify")
    # With no offer, the speed is the meter's choice.
    offer = baud_codes or bytes((services.baud_code(tester.line.baud),))
    reply = await _ask_optional(tester, services.negotiate(_SIZE, _PACKETS, offer), "negotiate")
    return services.parse_negotiation(reply)
