"""USI against frames from Microchip's own frame builder, and against broken ones."""

from binascii import crc_hqx
from ipaddress import IPv6Address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emcm.protocols import ipv6
from emcm.protocols.dlms import get, wrapper
from emcm.protocols.dlms.selection import CLOCK_TIME
from emcm.protocols.usi import adp, pib
from emcm.protocols.usi.framing import ADP, DIALECTS, Deframer, UsiError, build_frame, check, parse_frame

READ_CLOCK = ipv6.UdpDatagram(
    ipv6.link_local(0x781D, 0),
    ipv6.link_local(0x781D, 1),
    wrapper.G3_PORT,
    wrapper.G3_PORT,
    wrapper.wrap(1, 1, get.encode_request(get.DlmsGetRequest(0xC1, (CLOCK_TIME,)))),
)
WORKED = [
    (["asf"], adp.Initialize(0), "7E00A50A00EF4F7E"),
    (["harmony"], adp.Initialize(0, 0), "7E00E50A00004E0D7E"),
    (DIALECTS, adp.SerialStatus(0, 10), "7E00E500000AEF4D7E"),
    (DIALECTS, adp.ResetRequest(), "7E00651065107E"),
    (DIALECTS, adp.ResetConfirm(0), "7E00A52600C34F7E"),
    (
        DIALECTS,
        adp.SetRequest(*pib.EXTENDED_ADDRESS, 0, bytes.fromhex("1122334455667788")),
        "7E042516080000010000081122334455667788FD437E",
    ),
    (DIALECTS, adp.SetConfirm("mac", 0, 0x08000001, 0), "7E02252D00080000010000765E7E"),
    (DIALECTS, adp.SetRequest(*pib.MAX_JOIN_WAIT, 0, b"\x00\x5a"), "7E02A51100000020000002005ADC397E"),
    (
        ["asf"],
        adp.SetRequest(*pib.PSK["asf"], 0, bytes(range(16))),
        "7E062511080000C2000010000102030405060708090A0B0C0D0E0F51EF7E",
    ),
    (
        ["harmony"],
        adp.SetRequest(*pib.PSK["harmony"], 0, bytes(range(16))),
        "7E06253C00000002000010000102030405060708090A0B0C0D0E0F7C8E7E",
    ),
    (DIALECTS, adp.GetRequest(*pib.STACK_VERSION), "7E01E5120000001C0000E33C7E"),
    (
        DIALECTS,
        adp.GetConfirm("adp", 0, 0x1C, 0, bytes([1, 4, 0, 19, 8, 1])),
        "7E03E528000000001C000006010400130801C37C7E",
    ),
    (DIALECTS, adp.DiscoveryRequest(15), "7E00A50C0FE9407E"),
    (["asf"], adp.DiscoveryIndication(0x781D, 126, 0, 0), "7E022530781D7D5E0000000049F87E"),
    (DIALECTS, adp.DiscoveryConfirm(0), "7E00A52100C44F7E"),
    (["asf"], adp.JoinRequest(0x781D, 0), "7E01650E781D000016AB7E"),
    (["harmony"], adp.JoinRequest(0x781D, 0, 0), "7E01A50E781D000000EA4F7E"),
    (DIALECTS, adp.JoinConfirm(0, 1, 0x781D), "7E01A523000001781D883D7E"),
    (DIALECTS, adp.LeaveRequest(), "7E00650F650F7E"),
    (DIALECTS, adp.LeaveIndication(), "7E00652565257E"),
    (DIALECTS, adp.DataConfirm(0, 125), "7E00E51E007D5D1CC57E"),
    (
        DIALECTS,
        adp.DataIndication(110, ipv6.build_packet(READ_CLOCK)),
        "7E12651F6E004560000000001D1140FE80000000000000781D00FFFE000000FE80000000000000781D00FFFE000001F0"
        "B1F0B1001DAAFC000100010001000DC001C100080000010000FF0200C3397E",
    ),
    (DIALECTS, adp.DataRequest(1, 1, 0, bytes(1280)), "7E41A58B0101000500" + "00" * 1280 + "0FC37E"),
]
RESET = bytes.fromhex("7E00651065107E")


@pytest.mark.parametrize(("dialects", "message", "text"), WORKED, ids=range(len(WORKED)))
def test_a_worked_frame_both_ways(dialects, message, text):
    for dialect in dialects:
        assert adp.frame(message, dialect) == bytes.fromhex(text)
        [(protocol, payload)] = Deframer(dialect).feed(bytes.fromhex(text))
        assert (protocol, adp.decode(payload, dialect)) == (ADP, message)


@pytest.mark.parametrize(("protocol", "text"), [(ADP, "beef"), (0, "89a1897f"), (0x30, "31")])
def test_the_checks(protocol, text):
    assert check(protocol, b"123456789").hex() == text


@given(st.sampled_from([0, 0x13, ADP, 0x26, 0x31]), st.binary(max_size=300), st.integers(1, 9))
def test_a_frame_survives_any_cuts_of_the_stream(protocol, body, size):
    stream = b"noise\x7e\x7e" + build_frame(protocol, b"\x01" + body) + RESET
    deframer = Deframer()
    found = [frame for at in range(0, len(stream), size) for frame in deframer.feed(stream[at : at + size])]
    assert found == [(protocol, b"\x01" + body), (ADP, b"\x10")]
    assert deframer.dropped == 0


@pytest.mark.parametrize(
    ("escaped", "cause"),
    [
        (b"\x00\x65", "too short"),
        (b"\x00\x65\x10" + crc_hqx(b"\x00\x65\x10", 0).to_bytes(2), "check is wrong"),
        (b"\x00\x65\x7d\x7d\x65\x10", "escape"),
        (b"\x00\x65\x10\x65\x10\x7d", "escape"),
        (b"\x00\xa5\x10\xa5\x10", "promises 2 bytes"),
        (b"\x00\x7f\x10\x7f\x10", "not a USI protocol"),
        (b"\x25" * 100_000, "longer than any"),
    ],
    ids=range(7),
)
def test_a_bad_frame_is_dropped_and_the_next_is_kept(escaped, cause):
    with pytest.raises(UsiError, match=cause):
        parse_frame(escaped)
    deframer = Deframer()
    assert deframer.feed(b"\x7e" + escaped) + deframer.feed(RESET) == [(ADP, b"\x10")]
    assert deframer.dropped == 1
    assert cause in deframer.last_error


def test_the_longest_payloads():
    assert len(Deframer().feed(build_frame(ADP, b"\x7e" * 2047))[0].payload) == 2047
    assert len(Deframer().feed(build_frame(0x31, bytes(1024)))[0].payload) == 1024
    for protocol, size, dialect in ((ADP, 2048, "harmony"), (0x31, 1024, "asf"), (0x24, 1024, "harmony")):
        with pytest.raises(UsiError, match="longer"):
            build_frame(protocol, bytes(size), dialect)


@pytest.mark.parametrize("message", [each[1] for each in WORKED if not isinstance(each[1], adp.GetConfirm)])
def test_every_cut_of_a_message_is_an_error(message):
    payload = adp.encode(message, "harmony" if getattr(message, "layer", "") == "lbp" else "asf")
    for size in range(len(payload)):
        with pytest.raises(UsiError):
            adp.decode(payload[:size], "harmony")


def test_the_dialects_mask_the_command_differently():
    assert adp.decode(b"\x50", "asf") == adp.ResetRequest()
    assert adp.decode(b"\x50", "harmony") == adp.Other(0x50, b"")
    assert adp.decode(bytes.fromhex("0a0000"), "asf") == adp.Initialize(0)


def test_a_network_status_has_addresses_of_either_size():
    payload = bytes.fromhex("20 781d 02 0001 08 1122334455667788 e9 05 01 00")
    message = adp.NetworkStatus(0x781D, b"\0\1", bytes.fromhex("1122334455667788"), 0xE9, 5, 1, 0)
    assert adp.decode(payload, "harmony") == message
    assert adp.encode(message, "harmony") == payload


@pytest.mark.parametrize(("dialect", "ending", "lifetime"), [("asf", "00ff", 255), ("harmony", "", 0)])
def test_a_neighbour_entry_is_as_long_as_its_frame_says(dialect, ending, lifetime):
    entry = bytes.fromhex("0007 3f0000 02 01 00 000000000000 00 03 6e 000a" + ending)
    confirm = adp.decode(bytes.fromhex("2e 00 0000010a 0000 12") + entry, dialect)
    neighbour = pib.Neighbour.unpack(confirm.value)
    assert neighbour == (7, b"\x3f\0\0", 2, 1, 0, bytes(6), 0, 3, 110, 10, lifetime)
    assert neighbour.pack(dialect) == entry


@pytest.mark.parametrize(("dialect", "media"), [("asf", ""), ("harmony", "00")])
def test_a_route_entry(dialect, media):
    entry = bytes.fromhex(f"0009 0002 000e 13 {media} 00b4")
    assert pib.Route.unpack(entry) == (9, 2, 14, 3, 1, 180)
    assert pib.Route.unpack(entry).pack(dialect) == entry


def test_the_addresses():
    assert IPv6Address(ipv6.link_local(0x781D, 1)) == IPv6Address("fe80::781d:ff:fe00:1")
    unique = ipv6.unique_local(0x781D, bytes.fromhex("1122334455667788"))
    assert IPv6Address(unique) == IPv6Address("fd00:0:2:781d:8877:6655:4433:2211")


def test_a_wrong_bit_or_a_cut_spoils_a_datagram():
    packet = ipv6.build_packet(READ_CLOCK)
    assert ipv6.parse_packet(packet) == READ_CLOCK
    for at in range(8, len(packet)):
        for spoilt in (packet[:at], packet[:at] + bytes([packet[at] ^ 4]) + packet[at + 1 :]):
            with pytest.raises(ipv6.PacketError):
                ipv6.parse_packet(spoilt)


def test_a_checksum_of_zero_is_sent_as_all_ones():
    filler = ipv6.build_packet(READ_CLOCK._replace(payload=bytes(2)))[46:48]
    packet = ipv6.build_packet(READ_CLOCK._replace(payload=filler))
    assert packet[46:48] == b"\xff\xff"
    assert ipv6.parse_packet(packet).payload == filler
