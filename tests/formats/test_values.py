"""The spellings of single values, and showing any text safely."""

from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emcm.formats import values
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_time

in_chicago = partial(values.parse_time, zone=values.parse_zone("america/chicago"))


@pytest.mark.parametrize(
    ("parse", "texts", "value"),
    [
        (values.parse_int, ["42", "0042", "0x2A", "0b101010", " +4_2 "], 42),
        (values.parse_bool, ["false", "NO", "Off"], False),
        (values.parse_hex, ["0A0B", "0a 0b", "0A:0B", "0x0A0B", "0x0a, 0x0b", "0A-0B"], b"\n\v"),
        (values.parse_duration, ["90s", "1.5m", "1min 30s", "90000ms"], 90_000_000),
        (values.parse_share, ["0.1", ".1", "10%", "10 %", "1e-1"], 0.1),
        (values.parse_endpoint, ["0x0001002a", "65578"], 0x1002A),
        (in_chicago, ["1970-01-01", "1970-01-01 06:00 UTC", "1970-01-01t07:00+01:00"], 21_600_000_000),
        (values.parse_posix_time, ["86400", "1970-01-02T00:00:00Z"], 86400),
    ],
)
def test_spellings_of_one_value(parse, texts, value):
    assert [parse(text) for text in texts] == [value] * len(texts)


@pytest.mark.parametrize(
    ("parse", "text", "words"),
    [
        (values.parse_int, "1.0", "not a whole number"),
        (values.parse_int, "-1", "out of range"),
        (values.parse_int, "9" * 5000, "out of range"),
        (values.parse_bool, "maybe", "neither"),
        (values.parse_hex, "1 2", "odd number"),
        (values.parse_hex, "-10", "no sign"),
        (values.parse_duration, "500", "unit"),
        (values.parse_duration, "99999d", "too long"),
        (values.parse_share, "10", "did you mean 10%"),
        (values.parse_zone, "America/Chicgo", "did you mean 'America/Chicago'"),
        (values.parse_time, "2027-01-04T22:00", "no time zone"),
        (values.parse_time, "01/04/2027", "not a date"),
        (values.parse_time, "0001-01-01T00:00+10:00", "out of range"),
        (in_chicago, "2027-01-04-06:00", "offset but no time"),
        (in_chicago, "2027-03-14T02:30", "skipped or repeated"),
        (in_chicago, "2027-11-07T01:30", "skipped or repeated"),
        (values.parse_posix_time, "20270104", "could be a date"),
        (values.parse_posix_time, "2027-01-04T22:00:00.5Z", "fraction"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_is_wrong_or_ambiguous_is_refused(parse, text, words):
    with pytest.raises(InputError, match=words):
        parse(text)


@given(st.integers(0, values.LAST_TIME_US))
def test_what_is_printed_reads_back(time_us):
    assert values.parse_duration(values.format_duration(time_us)) == time_us
    assert values.parse_time(format_time(time_us)) == time_us - time_us % 1000


def test_terminal_escapes_stay_text():
    assert values.printable("a\x1b[2J\n") == "a\\x1b[2J\n"
    assert values.format_bytes(b"\x1b[") == "1b 5b"
    assert values.format_bytes(b"abc", limit=2) == '"ab" ... (3 bytes)'


def test_a_name_that_is_not_utf_8_can_be_stored_and_printed():
    name = b"caf\xe9 \xc3\xa9.yaml".decode(errors="surrogateescape")
    assert values.storable(name) == values.printable(name) == r"caf\xe9 é.yaml"
