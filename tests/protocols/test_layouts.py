"""The layout language, and values to and from bytes that were worked out from the formats' definitions."""

import json
from datetime import date, datetime, time
from decimal import Decimal

import pytest

from emcm.kernel.errors import InputError
from emcm.protocols.c1219.config import LayoutError, MisfitError
from emcm.protocols.c1219.display import plain, rows
from emcm.protocols.c1219.layout_file import parse_layouts, standard_catalog
from emcm.protocols.c1219.layouts import Layouts
from emcm.protocols.c1219.paths import locate, root

MT1 = 0x801


def st0(big=0, time_format=2, integers=0, number=8, bcd=0, chars=1, tables=()):
    head = (big | chars << 1, time_format | 3 << 3 | bcd << 5 | integers << 6, number | number << 4)
    used = sum(1 << table for table in tables).to_bytes(16, "little")
    return bytes((*head, *b"TEST", 2, 0, 0, 0, 1, 0, 16, 0, 0, 0, 1, 0)) + used + bytes(16)


def declared(fields, **formats):
    text = "format 1\ntable MT1\n" + "".join(f"  {line}\n" for line in fields.split(";"))
    return Layouts({0: st0(**formats)}, parse_layouts(text, "own.layout"))


@pytest.mark.parametrize(
    ("kind", "formats", "value", "encoded"),
    [
        ("UINT16", {}, 0x1234, "34 12"),
        ("UINT24", {"big": 1}, 0x123456, "12 34 56"),
        ("INT16", {}, -2, "fe ff"),
        ("INT16", {"integers": 1}, -2, "fd ff"),
        ("INT16", {"integers": 2, "big": 1}, -2, "80 02"),
        ("NI1", {"number": 0, "big": 1}, 1.5, "3ff8 0000 0000 0000"),
        ("NI1", {"number": 1}, -2.0, "0000 00c0"),
        ("NI1", {"number": 2}, Decimal("-12.5"), b"       -12.5".hex()),
        ("NI1", {"number": 3}, Decimal(7), b"     7".hex()),
        ("NI1", {"number": 4, "big": 1}, Decimal("1.5"), "0000 3a98"),
        ("NI1", {"number": 5}, Decimal("-12.5"), "a0 00 00 00 12 d5"),
        ("NI2", {"number": 6, "big": 1}, Decimal(1234), "00 00 12 34"),
        ("NI1", {"number": 7}, -1, "ff ff ff"),
        # An Echelon meter's first summation.
        ("NI1", {"number": 8}, 33_821_691, "fb 13 04 02"),
        ("NI1", {"number": 9}, 1 << 32, "00 00 00 00 01"),
        ("NI1", {"number": 10, "big": 1}, 5, "00 00 00 00 00 05"),
        ("NI1", {"number": 11}, -(1 << 63), "00" * 7 + "80"),
        ("NI1", {"number": 12}, Decimal(99), "00" * 7 + "99"),
        ("NI1", {"number": 13}, Decimal("0.25"), "20" * 17 + b"0.25".hex()),
        ("CHAR(3)", {"chars": 2}, "é", "e9 20 20"),
        ("CHAR(3)", {"chars": 3}, "é", "c3 a9 20"),
        ("BCD(2)", {}, "0123", "01 23"),
        ("SET(2)", {"big": 1}, [0, 7, 9], "81 02"),
        ("DATE", {}, date(2027, 1, 4), "9b 20"),
        ("TIME", {"time_format": 1}, time(22, 30, 15), "22 30 15"),
        ("TIME", {"time_format": 3, "big": 1}, time(1, 0, 1), "00 00 0e 11"),
        ("STIME_DATE", {}, datetime(1999, 12, 31, 23, 59), "63 0c 1f 17 3b"),
        ("STIME_DATE", {"time_format": 3}, datetime(1970, 1, 1, 1), "3c 00 00 00"),
        ("STIME_DATE", {"time_format": 4}, datetime(1970, 1, 1, 0, 1), "3c 00 00 00"),
        ("UINT8[2][3]", {}, [[1, 2, 3], [4, 5, 6]], "01 02 03 04 05 06"),
        ("UINT16;  LOW 0-3;  TOP 15", {"big": 1}, {"LOW": 5, "TOP": 1, "FILLER": 0x10}, "80 15"),
        # What is not a value stays as it is.
        ("STIME_DATE", {}, b"\xff" * 5, "ff" * 5),
        ("FLOAT32", {}, b"\xff" * 4, "ff" * 4),
        ("CHAR(1)", {}, b"\xff", "ff"),
    ],
)
def test_each_type_in_each_format(kind, formats, value, encoded):
    layouts = declared(f"X {kind}", **formats)
    assert layouts.encode(MT1, {"X": value}) == bytes.fromhex(encoded)
    assert layouts.decode(MT1, bytes.fromhex(encoded)) == {"X": value}


@pytest.mark.parametrize(
    ("kind", "formats", "value"),
    [
        ("UINT8", {}, 256),
        ("UINT8", {}, "1"),
        ("INT8", {"integers": 1}, -128),
        ("NI1", {"number": 3}, 1_000_000),
        ("NI1", {"number": 4}, Decimal("0.00001")),
        ("NI1", {"number": 8}, Decimal("1.5")),
        ("FLOAT32", {}, 1e40),
        ("CHAR(2)", {}, "abc"),
        ("SET(1)", {}, [8]),
        ("SET(1)", {}, 8),
        ("UINT8[1]", {}, [1, 2]),
        ("UINT8;  LOW 0-1", {}, {"LOW": 4}),
        ("UINT8;  LOW 0-1", {}, {"LOWE": 1}),
        ("LTIME_DATE", {}, datetime(2090, 1, 1)),
    ],
)
def test_a_value_that_does_not_fit_is_refused(kind, formats, value):
    with pytest.raises(LayoutError, match="MT1: X: "):
        declared(f"X {kind}", **formats).encode(MT1, {"X": value})


def test_every_table_and_procedure_is_declared():
    catalog = standard_catalog()
    wanted = (
        "0 1 3 5 7 8 11 12 13 15 16 21 22 23 24 25 26 27 28 51 52 53 54 55 61 62 63 64 71 72 74 76 111 112"
    )
    assert set(map(int, wanted.split())) <= catalog.tables.keys()
    assert sorted(catalog.procedures) == list(range(22))


def test_sizes_follow_the_dimension_tables():
    # 2 summations, a demand with its time and a cumulative value, a coincident, 2 tiers, 3 self reads.
    st21 = bytes((0b10111, 0b10, 3, 2, 1, 1, 1, 2, 0, 0))
    st61 = bytes(4) + (1 << 4 | 1 << 10 | 1 << 11).to_bytes(2, "little") + bytes((2, 5, 0, 10, 0, 4, 15))
    tables = {0: st0(tables=[21, 61, 64]), 21: st21, 61: st61, 62: bytes(12) + b"\x02"}
    block = 2 * 4 + (5 + 4 + 4) + 4
    image = 1 + 3 * block
    sizes = {1: 32, 3: 5, 6: 230, 11: 8, 21: 10, 23: image, 25: 6 + image, 26: 6 + 3 * (8 + image), 51: 9}
    sizes |= {52: 7, 55: 9, 61: 13, 63: 13, 64: 5 * (5 + 4 * 4 + 2 + 10 * (3 + 4 * 2)), 71: 9}
    layouts = Layouts(tables | {51: bytes(9)})
    assert {table: layouts.shape(table).size for table in sizes} == sizes


def test_the_maxima_stand_in_for_a_table_that_the_meter_lacks():
    layouts = Layouts({0: st0(tables=[10]), 10: bytes((0, 3, 0, 0, 0, 0, 2, 0))})
    assert layouts.shape(12).size == 12


def test_a_table_can_size_itself():
    layouts = declared("N UINT8;ITEMS UINT16[N] if N < 9;TAIL REST")
    assert layouts.decode(MT1, b"\x01\x02\x00xy") == {"N": 1, "ITEMS": [2], "TAIL": b"xy"}
    assert layouts.encode(MT1, {"N": 2, "ITEMS": [1]}) == b"\x02\x01\0\0\0"


@pytest.mark.parametrize(
    ("layouts", "table", "cause"),
    [
        (Layouts({0: st0()}), 1, "ST1 has 2 bytes, but its layout has 32"),
        (Layouts({0: st0()}), 23, "depends on ST21, which is missing"),
        (Layouts({0: st0(), 21: b"\1"}), 23, "ST21 has 1 bytes"),
        (Layouts({0: st0()}), 0, "it ends before"),
        (Layouts({0: st0()}), MT1, "no known layout"),
        (declared("X NI1", number=15), MT1, "NI_FORMAT 15"),
        (declared("X LTIME_DATE", time_format=7), MT1, "TM_FORMAT 7"),
        (declared("N UINT8;X UINT8[1 / (N - 171)]"), MT1, "divides by zero"),
        (declared("N UINT16;X UINT8[N][N]"), MT1, "would end past"),
        (
            Layouts(
                {0: st0(), 21: b"", 22: b""},
                parse_layouts("format 1\ntable ST21\n X UINT8[ST22.DEMAND_SELECT]", "f"),
            ),
            23,
            "depend on each other",
        ),
    ],
)
def test_a_misfit_gives_the_cause_and_the_bytes(layouts, table, cause):
    with pytest.raises(MisfitError, match=f"{cause}.*; it holds ab cd") as caught:
        layouts.decode(table, b"\xab\xcd")
    assert caught.value.data == b"\xab\xcd"


@pytest.mark.parametrize(
    ("path", "offset", "mask", "index"),
    [
        ("ST1.FW_VERSION_NUMBER", 14, "ff", (4,)),
        ("st1.mfg_serial_number", 16, "ff" * 16, (7,)),
        ("ST0.TM_FORMAT", 1, "07", (1,)),
        ("ST3.POWER_FAILURE_FLAG", 1, "08 00", (1,)),
        ("ST0.STD_TBLS_USED[23]", 21, "80", (16, 23)),
        ("ST23.TIER_DATA_BLOCK[1].SUMMATIONS[1]", 20, "ff" * 4, (2, 1, 0, 1)),
    ],
)
def test_a_path_gives_offset_mask_and_index(path, offset, mask, index):
    _, place = locate(Layouts({0: st0(big=1), 21: bytes((0, 0, 0, 2, 0, 0, 0, 2, 0, 0))}), path)
    assert (place.offset, place.mask, place.index) == (offset, bytes.fromhex(mask), index)


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("ST1.FW_VERSION", "did you mean 'FW_VERSION_NUMBER'"),
        ("ST1.ED_MODEL[0]", "not an array"),
        ("ST0.STD_TBLS_USED[128]", "has 128 elements"),
        ("ST71.EXT_LOG_FLAGS", "this meter leaves EXT_LOG_FLAGS out"),
        ("ST1..X", "not a field path"),
        ("MT1.N", "MT1.A.N or MT1.B.N"),
        ("ST23.X", "depends on ST21"),
    ],
)
def test_a_wrong_path_is_explained(path, message):
    with pytest.raises(InputError, match=message):
        locate(declared("A RECORD;  N UINT8;B RECORD;  N UINT8"), path)


def test_display_has_labels_and_keeps_escapes_from_the_terminal():
    layouts = declared("T CHAR(2);F UINT8;  K 0-1;    2 = two;W STIME_DATE;S SET(1);N NI1", number=4)
    data = b"\x1b\n\x06" + bytes((27, 1, 4, 5, 6, 5)) + (15000).to_bytes(4, "little")
    shown = {row.place.path: row.text for row in rows(root(layouts, MT1), data)}
    assert shown == {
        "MT1.T": r'"\x1b\n"',
        "MT1.F.K": "2 (two)",
        "MT1.F.FILLER": "4",
        "MT1.W": "2027-01-04T05:06:00",
        "MT1.S": "0, 2",
        "MT1.N": "1.5",
    }
    assert [row.place.path for row in rows(root(layouts, MT1), data[4:10], 4)] == ["MT1.S"]
    assert json.loads(json.dumps(plain(layouts.decode(MT1, data))))["N"] == 1.5


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("table MT1\n X UINT8", 1, "format 1"),
        ("format 2", 1, "upgrade"),
        ("format 1\ntabel MT1", 2, "did you mean 'table'"),
        ("format 1\ntable MT1", 2, "no fields"),
        ("format 1\ntable ST0\n X UINT8", 2, "ST0 can't"),
        ("format 1\ntable MT1\n X UINT8\ntable mt1\n X UINT8", 4, "first on line 2"),
        *(
            (f"format 1\ntable MT1\n  N UINT8\n{lines}", 4 + lines.count("\n"), message)
            for lines, message in [
                ("  X UNIT8", "did you mean 'UINT8'"),
                ("  X", "a name and a type"),
                ("  N UINT8", "declared twice"),
                (" X UINT8", "line it up"),
                ("  X CHAR", r"CHAR\(4\)"),
                ("  X UINT8[ST21.NBR_TIER]", "did you mean 'NBR_TIERS'"),
                ("  X UINT8[X]", "not an earlier field"),
                ("  X UINT8[MT2.N]", "declare it above"),
                ("  X UINT8[2 ** 99]", "not allowed"),
                ("  X UINT8 if open('x')", "not allowed"),
                ("  X UINT8[", "can't be understood"),
                ("  X UINT8\n    A 8", "0 to 7"),
                ("  X UINT8\n    A 0-3\n    B 3", "overlaps"),
                ("  X RECORD\n    Y REST", "last field"),
            ]
        ),
        (
            "format 1\ntype T0 UINT8\n"
            + "".join(f"type T{n + 1} RECORD\n A T{n}\n B T{n}\n" for n in range(30)),
            36,
            "simplify",
        ),
    ],
)
def test_a_wrong_layout_file_gives_line_cause_and_fix(text, line, message):
    with pytest.raises(InputError, match=f"^own.layout:{line}: .*{message}"):
        parse_layouts(text, "own.layout")


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("STIME_DATE", "2027-01-04T22:30:15"),
        ("TIME", "22:30:15.5"),
        ("FLOAT32", "1e999"),
        ("FLOAT64", "-1e999"),
    ],
)
def test_a_value_is_never_silently_changed_to_fit(kind, text):
    _, place = locate(declared(f"A {kind}"), "MT1.A")
    with pytest.raises(InputError, match=r"finer than|does not fit"):
        place.encode(place.parse(text))


def test_a_small_layout_cannot_stand_for_endless_values():
    with pytest.raises(LayoutError, match="limit of 10,000,000 values"):
        declared("A UINT8[1000000]" + "[1]" * 15).shape(MT1)


def test_a_small_file_cannot_declare_endless_fields():
    types = "".join(f"type T{n + 1} RECORD\n  A T{n}\n  B T{n}\n" for n in range(10))
    tables = "".join(f"table MT{n}\n  A T10\n" for n in range(2000))
    with pytest.raises(InputError, match="limit of 200,000 fields"):
        parse_layouts(f"format 1\ntype T0 RECORD\n  A UINT8\n{types}{tables}", "f")


def test_a_size_is_found_without_decoding_the_rest_of_its_table(monkeypatch):
    monkeypatch.setattr("emcm.protocols.c1219.shapes.Array.decode", lambda *_: pytest.fail("decoded"))
    layouts = declared("BULK UINT8[1000];HEAD RECORD;  FLAGS UINT8;    N 4-7;TAIL UINT16[N]")
    assert layouts.shape(MT1, bytes(1000) + b"\x30").size == 1007
    assert layouts.shape(MT1, {"HEAD": {"FLAGS": {"N": 2}}}).size == 1005
