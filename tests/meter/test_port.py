import pytest

from emcm.kernel.clock import SECOND
from emcm.meter.device import Meter
from emcm.meter.port import Port
from emcm.meter.services import BASE, SESSION
from emcm.models.profile_file import load_profile
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.packet import ACK, NAK, build_packet
from emcm.protocols.c1218.services import ResponseCode
from tests.helpers.emulated_meter import MT200, START_US

LOGON = services.logon(0, "test")
SECRET = b"s".ljust(20, b"\0")


def in_session(name="generic", password=None):
    port = Port(Meter(load_profile(name), serial=42, password=password))
    assert [port.answer(request, START_US)[0] for request in (b"\x20", LOGON)] == [0, 0]
    return port


@pytest.mark.parametrize(
    ("request_", "code"),
    [
        (b"\x20", ResponseCode.ISSS),
        (services.negotiate(512, 2), ResponseCode.ISSS),
        (b"\x99", ResponseCode.SNS),
        (b"\x30\x00", ResponseCode.ERR),
        (services.read(99), ResponseCode.IAR),
        (services.read(MT200), ResponseCode.ONP),
        (services.read_offset(5, 21, 1), ResponseCode.IAR),
        (services.write(1, b"x"), ResponseCode.IAR),
        (services.write(5, bytes(21)), ResponseCode.ONP),
        (services.write_offset(5, 19, b"xy"), ResponseCode.ONP),
        (services.write_offset(5, 20, b"x"), ResponseCode.IAR),
        (services.write(5, b"x")[:-1] + b"\0", ResponseCode.ERR),
        (services.write_offset(7, 1, bytes(3)), ResponseCode.ONP),
    ],
)
def test_refusals_change_nothing(request_, code):
    port = in_session()
    assert port.answer(request_, START_US) == bytes([code])
    assert port.meter.changed == {}


@pytest.mark.parametrize(
    ("name", "st1"), [("generic", b"EMCMGENERIC \x01\0\x01\0"), ("KV2C", b"GE  kV2     \x02\0\x04\0")]
)
def test_identity(name, st1):
    assert in_session(name).answer(services.read(1), START_US) == services.read_reply(
        st1 + b"0000000000000042"
    )


def test_a_read_is_cut_at_the_end_and_count_zero_means_all():
    port = in_session()
    for count in (0, 50):
        assert port.answer(services.read_offset(1, 30, count), START_US) == services.read_reply(b"42")


def test_the_password_guards_all_but_the_identity():
    port = in_session(password=SECRET)
    asked = [services.read(1), services.read(5), services.write(5, b"x")]
    assert [port.answer(request, START_US)[0] for request in asked] == [0, ResponseCode.ISC, ResponseCode.ISC]
    assert port.answer(services.security(bytes(20)), START_US) == bytes([ResponseCode.ERR])
    assert port.answer(services.security(SECRET), START_US) == services.OK
    assert [port.answer(request, START_US)[0] for request in asked] == [0, 0, 0]


def test_wait_replaces_the_silence_limit_once():
    port = in_session()
    port.receive(build_packet(services.wait(60)), START_US)
    port.receive(ACK, START_US)
    assert port.deadline_us == START_US + 60 * SECOND
    port.receive(build_packet(services.read(1), 0x20), START_US + 59 * SECOND)
    port.receive(ACK, START_US + 59 * SECOND)
    assert (port.state, port.deadline_us) == (SESSION, START_US + 65 * SECOND)
    port.expire(port.deadline_us)
    assert (port.state, port.deadline_us) == (BASE, None)


def test_the_ack_of_terminate_holds_for_a_packet_in_the_same_read():
    port = Port(Meter(load_profile("generic")))
    for request in (b"\x20", services.negotiate(512, 1), b"\x21"):
        port.receive(ACK + build_packet(request), START_US)
    assert port.receive(ACK + build_packet(b"\x20" + bytes(56)), START_US) == NAK


def test_a_request_that_passed_for_an_echo_does_not_spoil_later_sessions():
    """Found by fuzzing: the request `02` is refused with `02`, in the very same packet."""
    port, odd = Port(Meter(load_profile("generic"))), build_packet(b"\x02")
    assert port.receive(odd, START_US) == ACK + odd
    assert port.receive(ACK + odd, START_US) == b""
    for data in (build_packet(b"\x21"), ACK, ACK, build_packet(b"\x20"), ACK):
        port.receive(data, START_US)
    assert port.deadline_us == START_US + 6 * SECOND
