"""COSEM's data types and units, as other people's meters write them."""

import pytest
from gurux_dlms.enums import Unit

from emcm.protocols.dlms import data
from emcm.protocols.dlms.display import plain
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.units import UNITS

h = bytes.fromhex


def test_every_unit_that_gurux_knows_has_a_name():
    assert {unit.value for unit in Unit} - {0} == set(UNITS)


@pytest.mark.parametrize(
    ("encoded", "expected"),
    [
        ("13 02020611 0a 0000000101 0000000202", [[1, 1], [2, 2]]),
        ("13 12 04 0001 0002", [1, 2]),
        ("13 0202 09 01000211 07 01AB0102 000304", [["ab", [1, 2]], ["", [3, 4]]]),
        ("0202 13 11 00 FF", [[], None]),
        ("0102 1CFF 2100000005", [{"delta": -1}, {"delta": 5}]),
        ("0102 0D12 0D1F", [12, "1f"]),
        ("17 43660CCD", 230.05),
        ("17 7F7FFFFF", 3.4028235e38),
        ("0A02 41E9", "A\\xe9"),
        ("19 07EB0104FFFFFFFFFF8000FF", "07eb0104ffffffffff8000ff"),
    ],
)
def test_data_types_as_others_write_them(encoded, expected):
    assert plain(data.decode(h(encoded))) == expected


@pytest.mark.parametrize(
    "encoded",
    [
        "13 00 01 00",
        "13 06 03 000000",
        "13 01FFFF01FFFF00 01 00",
        "13" + "010001" * 40 + "11 01 00",
        "13 13 00",
    ],
)
def test_a_compact_array_that_makes_no_sense_is_an_error(encoded):
    with pytest.raises(DlmsError):
        data.decode(h(encoded))
