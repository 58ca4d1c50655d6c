"""The DLMS server and client, with the bytes that other clients send and expect."""

from datetime import UTC
from zoneinfo import ZoneInfo

import pytest

from emcm.formats.values import parse_time
from emcm.g3 import names
from emcm.g3.meter import CosemMeter
from emcm.g3.metrology import G3Metrology, installation_s
from emcm.kernel.clock import HOUR, SECOND
from emcm.models.profile_file import load_profile
from emcm.protocols.dlms import association as acse
from emcm.protocols.dlms import data, get
from emcm.protocols.dlms.client import DlmsClient
from emcm.protocols.dlms.data import DataType
from emcm.protocols.dlms.display import plain
from emcm.protocols.dlms.get import DataAccessResult
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.selection import CLOCK_TIME, by_entry, by_range
from emcm.protocols.dlms.server import DlmsServer
from emcm.protocols.dlms.times import decode_time_us, encode_time
from emcm.protocols.dlms.wrapper import unwrap, wrap
from tests.helpers.dlms_bytes import AARE, CONTEXT

NOW_US = parse_time("2014-05-23T08:20:00Z")
PARIS = ZoneInfo("Europe/Paris")
INITIATE = "BE10040E 01000000065F1F0400 401E5D FFFF"
AARQ = f"601D {CONTEXT} {INITIATE}"
LOGIN = f"6034 {CONTEXT} 8A020780 8B0760857405080201 AC08 8006 736563726574 {INITIATE}"
GET_CLOCK = "C001C1 0008 0000010000FF 02 00"
GET_PROFILE = "C001C1 0007 0100630100FF 02"
RANGE = "0204 0204 120008 09060000010000FF 0F02 120000 090C{} 090C{} 0100"
h = bytes.fromhex


@pytest.fixture
def server():
    metrology = G3Metrology(load_profile("generic").service, 1, 7, UTC, installation_s(NOW_US))
    return DlmsServer(CosemMeter(metrology, lambda: NOW_US), b"secret")


def ask(server, text, client=16):
    """Send the server an APDU that is written in hex, and return the APDU of its answer."""
    source, destination, apdu = unwrap(server.receive(wrap(client, 1, h(text))))
    assert (source, destination) == (1, client)
    return apdu


def run(conversation, answer):
    """Drive a client's conversation to its result. `answer` gives the reply to each request."""
    try:
        request = next(conversation)
        while True:
            request = conversation.send(answer(request))
    except StopIteration as stop:
        return stop.value


def read(server, *attributes):
    """Associate as the public client, and return the result of one GET."""
    run((client := DlmsClient(16)).associate(), server.receive)
    return run(client.get(attributes), server.receive)


def rows(server, selection):
    """Return the selected rows of the load profile, as plain values."""
    return plain(read(server, names.LOAD_PROFILE._replace(selection=selection))[0])


def test_the_worked_association(server):
    assert acse.encode_aarq(acse.AssociationRequest(0x401E5D, 0xFFFF)) == h(AARQ)
    assert acse.encode_aarq(acse.AssociationRequest(0x401E5D, 0xFFFF, b"secret", acse.PASSWORD)) == h(LOGIN)
    assert acse.decode_aare(h(AARE)) == acse.AssociationResponse(True, 0x001014, 247)
    assert ask(server, AARQ) == ask(server, LOGIN, 3) == h(AARE)
    assert ask(server, GET_CLOCK) == h("C401C1 00 090C 07DE 05 17 05 08 14 00 00 0000 00")
    assert ask(server, "6203800100") == h("6303800100")
    assert ask(server, GET_CLOCK)[0] == get.EXCEPTION


def test_a_calling_title_and_a_long_release_are_tolerated(server):
    assert ask(server, f"6029 {CONTEXT} A60A0408 7574690102030405 {INITIATE}") == h(AARE)
    assert ask(server, f"6215 800100 {INITIATE}") == h("6303800100")


@pytest.mark.parametrize(
    ("client", "request_", "diagnostic"),
    [
        (1, LOGIN.replace("736563", "736564"), 0x0D),
        (1, AARQ, 0x0E),
        (1, LOGIN.replace("080201", "080205"), 0x0B),
        (16, AARQ.replace("080101", "080103"), 0x02),
        (9, AARQ, 0x01),
    ],
    ids=range(5),
)
def test_a_refusal_also_ends_the_association_before_it(server, client, request_, diagnostic):
    ask(server, AARQ if client == 16 else LOGIN, client)
    assert h(f"A203020101 A305A1030201{diagnostic:02x}") in ask(server, request_, client)
    assert ask(server, GET_CLOCK, client)[0] == get.EXCEPTION


def test_without_a_password_no_private_client_gets_in():
    empty = acse.encode_aarq(acse.AssociationRequest(0xFFFFFF, 0, b"", acse.PASSWORD))
    assert not acse.decode_aare(ask(DlmsServer(None, None), empty.hex(), 1)).accepted


def test_an_association_belongs_to_one_peer(server):
    server.receive(wrap(1, 1, h(LOGIN)), "one")
    assert server.receive(wrap(1, 1, h(GET_CLOCK)), "another")[8] == get.EXCEPTION
    assert server.receive(wrap(1, 1, h(GET_CLOCK)), "one")[8] == get.GET_RESPONSE
    assert server.receive(wrap(1, 2, h(GET_CLOCK)), "one") is None


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        ("C00142 0003 0100636363FF 02 00", "C40142 01 04"),
        ("C001C1 0003 0000010000FF 02 00", "C401C1 01 09"),
        ("C001C1 000F 0000280000FF 07 00", "C401C1 01 03"),
        (GET_PROFILE + "01 03 00", "C401C1 01 0C"),
        ("C002C1 00000001", "C402C1 01 00000001 01 10"),
        ("C101C1 0008 0000010000FF 02 00 00", "D80202"),
        ("C001C1 0008", "D80203"),
        (GET_PROFILE + "01 01" + "0101" * 100, "D80203"),
        (GET_PROFILE + "01 01 0184FFFFFFFF", "D80203"),
        (GET_CLOCK + "00" * 300, "D80104"),
        ("", "D80202"),
    ],
    ids=range(11),
)
def test_an_error_keeps_the_association(server, request_, answer):
    ask(server, AARQ)
    assert ask(server, request_) == h(answer)
    assert ask(server, GET_CLOCK)[:4] == h("C401C100")


@pytest.mark.parametrize("largest", [12, 137, 138, 247])
def test_blocks_fit_the_size_agreed_and_are_numbered_afresh(server, largest):
    whole = data.encode(read(server, names.LOAD_PROFILE)[0])
    ask(server, AARQ.replace("FFFF", f"{largest:04x}"))
    for _ in range(2):
        blocks = [ask(server, GET_PROFILE + "00")]
        while not blocks[-1][3]:
            blocks.append(ask(server, f"C002C1 {len(blocks):08x}"))
        assert largest - 2 <= max(map(len, blocks)) <= largest
        assert [int.from_bytes(block[4:8]) for block in blocks] == list(range(1, len(blocks) + 1))
        assert b"".join(get.decode_response(block).content for block in blocks) == whole


def test_no_block_has_the_size_that_wireshark_takes_for_stun(server):
    for largest in range(100, 248):
        ask(server, AARQ.replace("FFFF", f"{largest:04x}"))
        blocks = [ask(server, "C001C1 0007 0100630100FF 03 00")]
        while blocks[-1][1] == get.BLOCK and not blocks[-1][3]:
            blocks.append(ask(server, f"C002C1 {len(blocks):08x}"))
        assert len(blocks[-1]) != 13


def test_a_lost_block_is_sent_again_and_a_wrong_number_ends_the_get(server):
    ask(server, AARQ)
    ask(server, GET_PROFILE + "00")
    assert ask(server, "C002C1 00000001") == ask(server, "C002C1 00000001")
    assert ask(server, "C002C1 00000007") == h("C402C1 01 00000007 01 13")
    assert ask(server, "C002C1 00000002")[-1] == DataAccessResult.NO_LONG_GET_IN_PROGRESS


def test_a_list_in_blocks_with_a_refusal_in_it(server):
    missing = CLOCK_TIME._replace(obis=bytes(6))
    clock, refusal, profile, name = read(server, CLOCK_TIME, missing, names.LOAD_PROFILE, names.DEVICE_NAME)
    assert (plain(clock), refusal) == ("2014-05-23T08:20:00+00:00", DataAccessResult.OBJECT_UNDEFINED)
    assert (len(profile.value), name.value) == (48, b"EMC0000000000007")


def test_microchips_range_has_no_deviation_and_wrong_weekdays(server):
    first = "07DE 05 15 01 08 00 00 00 8000 80"
    last = "07DE 05 17 01 08 00 00 00 8000 80"
    selection = by_range(h(first), h(last))
    assert data.encode(selection.parameters) == h(RANGE.format(first, last))
    assert len(rows(server, selection)) == 48


def test_a_range_includes_both_ends_in_any_zone(server):
    def between(first_us, last_us):
        return rows(server, by_range(encode_time(first_us, PARIS), encode_time(last_us, UTC)))

    end_us = parse_time("2014-05-23T06:00:00Z")
    assert [row[0][11:16] for row in between(end_us - 2 * HOUR, end_us)] == ["04:00", "05:00", "06:00"]
    assert between(end_us + SECOND, end_us + HOUR - SECOND) == between(end_us, 0) == []


def test_entries_and_columns(server):
    whole = rows(server, None)
    assert rows(server, by_entry(47, 0)) == rows(server, by_entry(47, 9999)) == whole[46:]
    assert rows(server, by_entry(2, 3, 3, 4)) == [row[2:4] for row in whole[1:3]]
    assert rows(server, by_entry(49, 0)) == []


def test_times_and_scalers_as_others_write_them():
    assert encode_time(parse_time("2027-01-04T11:00:00Z"), PARIS) == h("07EB 01 04 01 0C 00 00 00 FFC4 00")
    assert decode_time_us(h("07EB 01 04 FF 0C 00 00 FF FFC4 00"), UTC) == parse_time("2027-01-04T11:00:00Z")
    for status, utc in (("80", "00:30"), ("00", "01:30")):
        repeated = h(f"07EB 0A 1F FF 02 1E 00 00 8000 {status}")
        assert decode_time_us(repeated, PARIS) == parse_time(f"2027-10-31T{utc}:00Z")
    assert data.encode(data.structure(DataType.INTEGER(-1), DataType.ENUM(30))) == h("02020FFF161E")
    assert data.decode(h("0406FC")) == DataType.BIT_STRING("111111")


def test_every_cut_of_a_value_or_an_association_is_an_error(server):
    value = data.encode(read(server, names.INSTANTANEOUS)[0])
    wholes = {data.decode: value, acse.decode_aarq: h(LOGIN), acse.decode_aare: h(AARE)}
    for decode, whole in wholes.items():
        for size in range(len(whole)):
            with pytest.raises(DlmsError):
                decode(whole[:size])
    with pytest.raises(DlmsError, match="nested"):
        data.decode(b"\x02\x01" * 100_000)


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        (lambda number: get.GetResponseBlock(0xC1, False, number, b""), "empty"),
        (lambda number: get.GetResponseBlock(0xC1, False, number, bytes(60_000)), "go on past"),
        (lambda number: get.GetResponseBlock(0xC1, False, 2 * number - 1, b"\x01"), "expected block 2"),
        (lambda number: get.GetResponseBlock(0xC1, False, 1, bytes([number])), "expected block 2"),
    ],
)
def test_the_client_gives_up_on_a_server_that_goes_wrong(block, cause):
    answers = (wrap(1, 16, get.encode_block(block(number))) for number in range(1, 1000))
    with pytest.raises(DlmsError, match=cause):
        run(DlmsClient(16).read(CLOCK_TIME), lambda _: next(answers))


def test_a_password_is_hidden_even_in_a_request_that_is_cut():
    assert acse.hide_password(h(LOGIN)) == h(LOGIN).replace(b"secret", b"******")
    assert all(b"sec" not in acse.hide_password(h(LOGIN)[:size]) for size in range(len(h(LOGIN))))
    assert acse.hide_password(h(GET_CLOCK)) == h(GET_CLOCK)
