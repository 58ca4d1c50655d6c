from zoneinfo import ZoneInfo

import pytest
from google.protobuf import text_format

from emcm.protocols.pb import program_pb2 as pb

READ = "action: C1219_ACTION_READ tableType: STD_TBL tableNum: 1"
AUDIT = f"{READ} actionType: C1219_ACTION_TYPE_AUDIT_TEST"


def program(step):
    """The step starts on line 3."""
    return "steps:\n  - set_time\n  - " + step.replace("\n", "\n    ") + "\n"


@pytest.mark.parametrize(
    ("step", "fields"),
    [
        ("read: st1", f"{READ} isFull: true"),
        ("read: ST1\nlength: 010", f"{READ} isFull: true maxLength: 10"),
        ("read: ST1\noffset: 0", f"{READ} isFull: false offset: 0 maxLength: 0"),
        ("verify: ST1\ntext: AB", f'{AUDIT} isFull: true maxLength: 2 validation {{hexStringCompare: "AB"}}'),
        (
            "verify: ST1\noffset: 2\nlength: 2\nmin: 0\nmax: 9\nnot: yes",
            f"{AUDIT} isFull: false offset: 2 maxLength: 2 "
            "validation {isNot: true rangeLower: 0 rangeUpper: 9}",
        ),
        ("call: MP84\nhex: 0001", r'action: 3 tableType: MFG_TBL tableNum: 84 tableData: "\0\1"'),
        ("wait: 1m1.5s", "action: C1219_DELAY delayMsec: 61500"),
        ("set_time:", "action: C1219_SET_TIME"),
        ("raw: {action: C1219_ACTION_READ, tableType: STD_TBL, tableNum: 1}", READ),
    ],
)
def test_a_step_builds_exactly_these_fields(request_of, step, fields):
    assert request_of("yaml", program(step)).operations[1] == text_format.Parse(fields, pb.Operation())


@pytest.mark.parametrize(
    ("typed", "data"),
    [
        ("hex: 0102", b"\1\2"),
        ("hex: 0000", b"\0\0"),
        ("hex: 22:00:00", b"\x22\0\0"),
        ("hex: 0x0A0B", b"\n\v"),
        ("hex: 1e10", b"\x1e\x10"),
        ("hex: |\n  01 02\n  03", b"\1\2\3"),
        ("text: NO", b"NO"),
        ("text: 1.10", b"1.10"),
        ("text: 00123  # a serial", b"00123"),
        ("text: null", b"null"),
        ("text: ' it''s '", b" it's "),
        (r'text: "\xe9\xFF\0\x000\\0\n"', b"\xe9\xff\x00\x000\\0\n"),
    ],
)
def test_data_is_what_was_typed(request_of, typed, data):
    assert request_of("yaml", program(f"write: ST5\n{typed}")).operations[1].tableData == data


@pytest.mark.parametrize(
    ("step", "line", "words"),
    [
        ('write: ST5\ntext: "é"', 4, "not ASCII"),
        ('write: ST5\ntext: "a\x85b"', 4, "not ASCII"),
        ('write: ST5\ntext: "\\u00e9"', 4, "not ASCII"),
        ('write: ST5\ntext: "\\ud800"', 4, "half of a character"),
        ('write: ST5\ntext: "\\000"', 4, "octal"),
        ("write: ST5\ntext: A\\0", 4, "only in double quotes"),
        ("write: ST5\ntext: |\n  AB", 4, "several lines"),
        ("write: ST5\ntext: Unit #4", 4, "starts a comment"),
        ("write: ST5\nhex: 123", 4, "odd number"),
        ("write: ST5\nhex: [01, 02]", 4, "single value"),
        ("write: ST5\ntext: A\nhex: 41", 5, "both 'text' and 'hex'"),
        ("write: ST5\nofset: 1\nhex: 41", 4, "did you mean 'offset'"),
        ("write: ST5\noffset:\nhex: 41", 4, "has no value"),
        ("write: ST5\noffset: 0x1000000\nhex: 41", 4, "out of range"),
        ("write: ST5\nhex: 41\nhex: 42", 5, "duplicate key"),
        ("write: ST5\nhex: 41\nverify: ST5", 5, "start each step with '- '"),
        ("write: ST5", 3, "operation 1: a write needs data"),
        ("write: ST5\nlength: 2\nhex: 41", 3, "its length is 2"),
        ("write: ST5\nhex: 41\nstamp: {offset: 0}", 5, "patch ends at byte 6"),
        ("write: ST5\nhex: 41\nstamp:\n  offset: 0\n  length: 7", 7, "use 1 to 6"),
        ("wirte: ST5", 3, "did you mean 'write'"),
        ("settime", 3, "did you mean 'set_time'"),
        ("set_time: false", 3, "takes nothing"),
        ("", 3, "needs a verb"),
        ("read: SP7", 3, "not a table"),
        ("read: ST1\ntext: A", 4, "unknown key 'text'"),
        ("require: ST1", 3, "nothing to compare"),
        ("require: ST1\nnumber: 4", 3, "add 'length'"),
        ("set_bits: ST5\noffset: 0\nmask: 0x30", 3, "'value' is missing"),
        ("set_bits: ST5\noffset: 0\nmask: 0x30\nvalue: 1", 3, "not shifted"),
        ("wait: 500", 3, "give it a unit"),
        ("wait: 0.5ms", 3, "multiple of 1ms"),
        ("wait: 50d", 3, "too long"),
        ("raw:\n  validation:\n    numbr: 1", 5, "did you mean 'number'"),
        ('raw: {"offset\\0": 1, "\\ud800": 1}', 3, "half of a character"),
        ('raw: {"offset\\0": 1}', 3, "has no field"),
        ("raw: {offset: [1]}", 3, "single value"),
        ("raw: {validation: 1}", 3, "holds fields"),
    ],
)
def test_a_mistake_names_its_line(refusal_of, step, line, words):
    error = refusal_of("yaml", program(step))
    assert (error.line, words in str(error)) == (line, True), error


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("format: 2", "upgrade"),
        ("retrys: 1", "did you mean 'retries'"),
        ("start: 2027-01-04T22:00:00", "no time zone"),
        ("expiry: 20270104", "could be a date"),
        ("retry_delay: 1500ms", "multiple of 1s"),
        ("verbosity: maxx", "did you mean 'max'"),
    ],
)
def test_a_wrong_setting_names_its_line(refusal_of, setting, words):
    error = refusal_of("yaml", f"steps: [set_time]\n{setting}")
    assert (error.line, words in str(error)) == (2, True), error


def test_the_files_zone_comes_before_the_callers(request_of):
    text, chicago = "start: 1970-01-02T00:00:00\nsteps: [set_time]\n", ZoneInfo("America/Chicago")
    assert request_of("yaml", text, zone=chicago).startTime == 30 * 3600
    assert request_of("yaml", text + "timezone: UTC", zone=chicago).startTime == 24 * 3600


def test_an_alias_repeats_the_same_bytes(request_of):
    text = 'steps:\n- {write: ST5, text: &id "\\xe9"}\n- {verify: ST5, text: *id}'
    write, verify = request_of("yaml", text).operations
    assert write.tableData == verify.validation.hexStringCompare == b"\xe9"
