"""The codecs against bytes from real meters, and the link layer's rules."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emcm.kernel.clock import SECOND
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.link import Link
from emcm.protocols.c1218.packet import ACK, NAK, TIMINGS, TOGGLE, build_packet

ECHELON_READING = bytes.fromhex("FB 13 04 02 4D 89 1A 00")
IDENTIFY = bytes.fromhex("EE 00 00 00 00 01 20 13 10")

# An Echelon meter (github.com/themeterreader/ir-eye), then an Elster one (MeteringSDK's documentation).
CAPTURES = [
    (services.logon(99, "fixeduser"), "EE 00 20 00 00 0D 50 00 63 66 69 78 65 64 75 73 65 72 20 8E 11"),
    (services.OK, "EE 00 20 00 00 01 00 80 51"),
    (services.read_offset(23, 0, 8), "EE 00 20 00 00 08 3F 00 17 00 00 00 00 08 03 F2"),
    (services.read_reply(ECHELON_READING), "EE 00 20 00 00 0C 00 00 08 FB 13 04 02 4D 89 1A 00 FC 92 F2"),
    (bytes([services.LOGOFF]), "EE 00 20 00 00 01 52 17 20"),
    (bytes([services.TERMINATE]), "EE 00 00 00 00 01 21 9A 01"),
    (services.OK, "EE 00 00 00 00 01 00 11 31"),
    (services.identify_reply(services.Identity(0, 1, 0)), "EE 00 00 00 00 05 00 00 01 00 00 C6 B5"),
    (
        services.negotiate(1024, 128, bytes([services.baud_code(9600)])),
        "EE 00 20 00 00 05 61 04 00 80 06 C2 29",
    ),
    (services.negotiate_reply(1024, 128, 6), "EE 00 20 00 00 05 00 04 00 80 06 35 83"),
]


def new_link(size=64, packets=1):
    link = Link(TIMINGS["c1218"], byte_us=0)
    link.packet_size, link.max_packets = size, packets
    return link


@pytest.mark.parametrize(("message", "capture"), CAPTURES)
def test_real_meters_bytes_both_ways(message, capture):
    packet, sender, receiver = bytes.fromhex(capture), new_link(), new_link()
    if packet[2] & TOGGLE:
        sender.send(b"\x20", 0)
    assert sender.send(message, 0) == packet
    assert receiver.receive(packet, 0) == ACK
    assert receiver.messages == [message]


def test_real_meters_fields():
    assert services.table_data(bytes.fromhex(CAPTURES[3][1])[6:-2]) == ECHELON_READING
    assert services.parse_read(bytes.fromhex(CAPTURES[2][1])[6:-2]) == (23, 0, 8)
    assert services.parse_negotiation(bytes.fromhex(CAPTURES[9][1])[6:-2]) == (1024, 128, b"\x06")
    demand_reset = bytes.fromhex("40 00 07 00 04 09 00 00 01 F6")
    assert services.write(7, bytes.fromhex("09 00 00 01")) == demand_reset
    assert services.parse_write(demand_reset) == (7, None, bytes.fromhex("09 00 00 01"))


@given(st.binary(min_size=1, max_size=1000), st.integers(24, 300), st.integers(1, 40))
def test_a_message_arrives_whole_however_it_is_cut(message, size, piece):
    sender, receiver = new_link(size, 255), new_link(size, 255)
    wire = sender.send(message, 0)
    while wire:
        assert len(wire) <= size
        answer = b"".join(receiver.receive(wire[at : at + piece], 0) for at in range(0, len(wire), piece))
        wire = sender.receive(answer, 0)
    assert receiver.messages == [message]
    assert sender.deadline_us is None


def test_a_duplicate_is_acknowledged_and_not_acted_on_until_the_base_state():
    link = new_link()
    assert link.receive(IDENTIFY + IDENTIFY, 0) == ACK + ACK
    assert len(link.messages) == 1
    link.reset()
    link.receive(IDENTIFY, 0)
    assert len(link.messages) == 2


def test_noise_is_skipped_and_bad_packets_get_a_nak():
    link = new_link()
    assert link.receive(b"\x00\xff" + IDENTIFY[:-1] + b"\0", 0) == NAK
    assert link.receive(build_packet(bytes(57)), 0) == NAK
    assert link.receive(IDENTIFY[:6], 0) == b""
    assert link.deadline_us == SECOND // 2
    assert link.expire(SECOND // 2) == NAK
    assert link.messages == []


def test_a_read_that_brings_nothing_does_not_restart_the_character_timer():
    link = new_link()
    link.receive(IDENTIFY[:6], 0)
    assert link.receive(b"", SECOND // 2) + link.expire(SECOND // 2) == NAK


def test_four_sendings_on_naks_and_three_on_silence():
    link = new_link()
    packet = link.send(b"\x20", 0)
    assert [link.receive(NAK, 0) for _ in range(4)] == [packet, packet, packet, b""]
    assert link.gave_up
    link = new_link()
    packet = link.send(b"\x20", 0)
    assert [link.expire(s * SECOND) for s in (1, 2, 4, 6)] == [b"", packet, packet, b""]
    assert link.gave_up


def test_a_message_that_lacks_a_packet_is_never_delivered():
    sender, receiver = new_link(32, 4), new_link(32, 4)
    first = sender.send(bytes(range(70)), 0)
    _lost, last = sender.receive(ACK, 0), sender.receive(ACK, 0)
    receiver.receive(first + last, 0)
    assert receiver.messages == []


def test_a_doubled_ack_does_not_skip_a_packet():
    link = new_link(32, 4)
    link.send(bytes(70), 0)
    assert len(link.receive(ACK + ACK, 0)) == 32


@given(st.lists(st.tuples(st.integers(0, 7), st.binary(max_size=70), st.integers(0, 255)), max_size=25))
def test_the_short_ways_through_the_link_agree_with_the_long_one(events):
    quick, slow, last = Link(TIMINGS["c1218"], 1042), Link(TIMINGS["c1218"], 1042), b""
    for now_us, (kind, body, byte) in enumerate(events):
        if kind == 0:
            last = quick.send(body[:56], now_us)
            assert last == slow._send_packet(body[:56], 0, 0, now_us)
            slow.noise = slow.bad_packets = slow.naks = slow.strays = 0
            slow.rubbish = b""
            continue
        good, odd = build_packet(body, byte & 0x20), build_packet(body, byte, identity=byte & 1)
        data = (ACK, good, ACK + good, ACK + last, last, bytes([byte]) + good, odd)[kind - 1]
        assert quick.receive(data, now_us) == slow._scan(data, now_us)
        state = [name for name in Link.__slots__ if name != "_unusual"]
        assert [getattr(quick, name) for name in state] == [getattr(slow, name) for name in state]
        last = data.removeprefix(ACK)


@pytest.mark.parametrize("size", [0, 255, 256, 257, 258, 1000])
def test_the_checksum_of_the_heaviest_data(size):
    reply = services.read_reply(data := b"\xff" * size)
    assert (sum(data) + reply[-1]) % 256 == 0
    assert services.table_data(reply) == data
    with pytest.raises(services.MalformedError):
        services.table_data(reply[:-1] + bytes([reply[-1] ^ 0x80]))
