"""CSV as spreadsheets save it: what is read, what is skipped, and what is refused."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emcm.formats.spreadsheet import Column, read_sheet, to_csv
from emcm.formats.spreadsheet_damage import refuse_rounded
from emcm.kernel.errors import InputError

COLUMNS = (
    Column("endpoint", "id", required=True),
    Column("meter_serial", required=True, is_free_text=True),
    Column("meter_type"),
)
CLEAN = "endpoint,meter_serial,meter_type\n0x10,00123,kv2c\n17,A-1,\n"
ROWS = [["0x10", "00123", "kv2c"], ["17", "A-1", ""]]


@pytest.fixture
def read(tmp_path):
    def run(content, skipped=None):
        (tmp_path / "s.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return [cells for _, cells in read_sheet(tmp_path / "s.csv", COLUMNS, bare=3, skipped=skipped)]

    return run


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", "|").encode("utf-16-be"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        ("Zähler, März;;\n;;\n" + CLEAN.replace(",", ";") + ";;\n").encode("cp1252"),
        "Endpoint\n\n" + CLEAN,
        'Meter Type,,note, METER-SERIAL ,ID\n"kv2c",,"a, b\nc",="00123",0x10\n,,,,\n,,,\'A-1,\xa017\n',
        ",endpoint,meter_serial,meter_type,\n,0x10,00123,kv2c,\n,17,A-1\n",
        CLEAN.replace("17,", "\ufeffendpoint,meter_serial,meter_type\n# a remark, with, many, commas\n17,"),
        "0x10,00123,kv2c\n17,A-1\n",
        "New meters, week 12\n\n;0x10;00123;kv2c\n;17;A-1;\n",
    ],
)
def test_a_sheet_means_the_same_however_it_was_saved(read, content):
    assert read(content) == ROWS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\3\4rest", "save the sheet as CSV"),
        ("endpoint,meter_serial,meter_typ\n1,2,3", ":1: .*did you mean 'meter_type'"),
        ("endpoint,meter_type\n1,2", ":1: .*no column 'meter_serial'"),
        ("endpoint,id,meter_serial\n1,2,3", "the same column"),
        ("serial;radio\n1;2", ":1: no column is called 'endpoint'"),
        ("x0010\n17", ":1: no column is called 'endpoint'"),
        (CLEAN + "18,1,234,kv2c", ":4: .*more cells than the header"),
        ("1,2,3,4", ":1: .*more than 3 cells"),
        ("0x9,1,kv2c\n" + CLEAN, ":1: .*above the header"),
        (CLEAN + '18,"open\n19,B\n', ":4: a quote opens"),
        (CLEAN + "18," + "x" * 200_000, ":4: .*huge"),
        (CLEAN + "18," + "x" * (1 << 20), ":4: .*limit of 1,048,576 characters"),
        (CLEAN + ('"' + "x" * 100_000 + '\n",') * 11, ":4: .*limit of 1,048,576 characters"),
        (CLEAN + "," * 20_000, ":4: .*limit of 20,000 cells"),
        ('endpoint,meter_serial,note\n1,A,"old\n2,B,\n3,C,"new"\n', ":2: .*runs on to line 4"),
        ('endpoint,meter_serial\n# see, "old\n2,B\n3,"C"\n', ":2: .*runs on to line 4"),
        ("#1,0x9,A\norder,endpoint,meter_serial\n", ":1: .*above the header"),
        ("meter_serial,endpoint\n#A,0x9", ":2: .*comment or a row of data"),
        ("order,endpoint,meter_serial\n# 1041,0x9,A", ":2: .*comment or a row of data"),
        (CLEAN + "#N/A,#N/A,#N/A", ":4: '#N/A' is a spreadsheet's error"),
        (CLEAN + "#REF!", ":4: '#REF!' is a spreadsheet's error"),
        (CLEAN + "18,#VALUE!", ":4: .*error value"),
        (CLEAN + "18,A,#¡VALOR!", ":4: .*error value"),
        (CLEAN + "18,Err:502", ":4: .*error value"),
        (CLEAN + "########,A", ":4: .*error value"),
        ("order,endpoint,meter_serial\n#a,#NV,A", ":2: .*error value"),
        ("#N/A\n17", ":1: .*error value"),
        ("17\n#DIV/0!", ":2: .*error value"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_doubtful_sheet_is_refused_with_its_line(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_an_empty_column_keeps_its_place_without_a_header(read):
    assert read("17,,kv2c\0\0") == [["17", "", "kv2c"]]


@pytest.mark.parametrize("cell", ["1.23457E+15", "1,23457e+15", "1E+05", "1.2E15"])
def test_a_rounded_number_is_refused(cell):
    with pytest.raises(InputError, match="rounded"):
        refuse_rounded(cell)


def test_a_serial_with_an_e_is_no_rounded_number():
    assert refuse_rounded("1E2345") == "1E2345"


@given(st.text("='\"+-@,;|# a1", min_size=1).map(str.strip))
def test_what_is_written_reads_back(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_text(to_csv(("endpoint", "meter_serial"), [("1", text)]))
    assert list(read_sheet(path, COLUMNS)) == [(2, ["1", text, ""])]


@pytest.mark.parametrize(
    ("content", "keys", "lines"),
    [
        ("order,endpoint,meter_serial\n#1041,5,A\n1042,6,B\n#WO-A,7,C\n#N/A,8,D", ["5", "6", "7", "8"], []),
        ("order,endpoint,meter_serial\n#1041,,A", [""], []),
        ("order,endpoint,meter_serial\n# week 12\n#todo: check, then send\n1,5,A", ["5"], [2, 3]),
        ("Week 12\nendpoint,meter_serial\n#5,A\n# 6,B\n#####\n\n7,#C", ["7"], [1, 3, 4, 5]),
        ("meter_type,endpoint,meter_serial\n#kv2c,5,A\nkv2c,6,B", ["6"], [2]),
        ("meter_serial,endpoint\n'#A,5", ["5"], []),
        ("# ids\nNorth\n5\n#6\n7", ["5", "7"], [1, 2, 4]),
    ],
)
def test_only_comments_and_titles_are_skipped_and_each_is_counted(read, content, keys, lines):
    skipped = []
    assert [cells[0] for cells in read(content, skipped)] == keys
    assert skipped == lines


def test_a_file_of_endless_empty_lines_is_refused(read, monkeypatch):
    monkeypatch.setattr("emcm.formats.spreadsheet_rows.MAX_LINES", 1000)
    with pytest.raises(InputError, match="limit of 1,000 lines"):
        read(CLEAN + "\n" * 1000)
