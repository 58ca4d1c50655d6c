"""The DLMS server with a meter's objects, the client, and the data codec, on any APDUs."""

from contextlib import suppress
from datetime import UTC
from functools import cache
from zoneinfo import ZoneInfo

from emcm.g3 import names
from emcm.g3.meter import CosemMeter
from emcm.g3.metrology import G3Metrology
from emcm.models.profile import ElectricService
from emcm.protocols.dlms import association as acse
from emcm.protocols.dlms import data as values
from emcm.protocols.dlms import get
from emcm.protocols.dlms.client import DlmsClient
from emcm.protocols.dlms.display import plain
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.selection import CLOCK_TIME, by_entry, by_range
from emcm.protocols.dlms.server import LARGEST_APDU, DlmsServer
from emcm.protocols.dlms.times import encode_time
from emcm.protocols.dlms.wrapper import unwrap, wrap
from fuzz._input import chunks, join

PUBLIC, PRIVATE, RAW, ANSWER, DATA = range(5)

_NOW_S = 1_800_000_000
_PASSWORD = b"secret"
_RANGE = by_range(encode_time((_NOW_S - 7200) * 10**6, UTC), encode_time(_NOW_S * 10**6, UTC))
_OPEN = acse.encode_aarq(acse.AssociationRequest(0xFFFFFF, 40))
_LOGIN = acse.encode_aarq(acse.AssociationRequest(0xFFFFFF, 0, _PASSWORD, acse.PASSWORD))
_ACCEPTED = acse.encode_aare(acse.AssociationResponse(True, 0x1014, 247))


def _get(*attributes):
    return get.encode_request(get.DlmsGetRequest(0xC1, attributes, len(attributes) > 1))


SEEDS = [
    join((PRIVATE, _LOGIN), (PRIVATE, _get(CLOCK_TIME, names.ROUTES)), (PRIVATE, b"\x62\x03\x80\x01\x00")),
    join(
        (PUBLIC, _OPEN),
        (PUBLIC, _get(names.LOAD_PROFILE._replace(selection=_RANGE))),
        (PUBLIC, get.encode_request(get.GetNextRequest(0xC1, 1))),
        (RAW, wrap(16, 1, _get(names.INSTANTANEOUS._replace(selection=by_entry(1, 0, 2, 3))))),
    ),
    join(
        (ANSWER, _ACCEPTED),
        (ANSWER, get.encode_block(get.GetResponseBlock(0xC1, False, 1, b"\x01\x02\x11"))),
        (ANSWER, get.encode_block(get.GetResponseBlock(0xC1, True, 2, b"\x05\x00"))),
        (ANSWER, b"\xc4\x03\xc2\x02\x01\x04\x00\x03\x01"),
        (ANSWER, b"\x63\x03\x80\x01\x00"),
    ),
    join((DATA, values.encode(_RANGE.parameters)), (DATA, b"\x01\x01" * 20), (DATA, b"\x04\x06\xfc")),
]


@cache
def _meter():
    service = ElectricService("residential", 30, 0.5, 3, 230, 50, 0, 0)
    return CosemMeter(
        G3Metrology(service, 1, 1, ZoneInfo("Europe/Paris"), _NOW_S - 4 * 3600), lambda: _NOW_S * 10**6
    )


def check(data: bytes) -> None:
    server, answers = DlmsServer(_meter(), _PASSWORD, offers_lists=True), []
    for kind, body in chunks(data[:1000]):
        if kind % 5 == ANSWER:
            answers.append(wrap(1, 16, body))
        elif kind % 5 == DATA:
            _check_data(body)
        elif kind % 5 == RAW:
            with suppress(DlmsError):
                server.receive(body)
        else:
            answer = unwrap(server.receive(wrap(16 if kind % 5 == PUBLIC else 1, 1, body))).apdu
            assert 0 < len(answer) <= LARGEST_APDU
            assert len(acse.hide_password(body)) == len(body)
            if answer[0] == get.GET_RESPONSE:
                get.decode_response(answer)
            elif answer[0] == acse.AARE and acse.decode_aare(answer).accepted:
                assert kind % 5 == PUBLIC or _PASSWORD in body, "it let a client in without the password"
    talk = _conversation()
    with suppress(DlmsError, StopIteration):
        for answer in (None, *answers):
            talk.send(answer)


def _conversation():
    client = DlmsClient(16)
    yield from client.associate()
    plain((yield from client.read(CLOCK_TIME)))
    yield from client.get([CLOCK_TIME, names.ROUTES])
    yield from client.release()


def _check_data(body):
    try:
        value = values.decode(body)
    except DlmsError:
        return
    plain(value)
    # Compared as bytes, since a float may be NaN.
    assert values.encode(values.decode(encoded := values.encode(value))) == encoded
