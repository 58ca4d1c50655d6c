import pytest

from emcm.program.source import advise

RAW_WRITE = "action: 2, tableType: 1, tableNum: 5, tableData: 00"


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("raw: {action: C1219_PATCH, patchType: 1, offset: 0, maxLength: 6}", "patch is dropped"),
        (f"raw: {{{RAW_WRITE}, isFull: true, offset: 4}}", "offset 4 is ignored"),
        (f"raw: {{{RAW_WRITE}, validation: {{number: 1}}}}", "validation is ignored"),
        ("require: ST1, text: A", "operation 0 changes the meter before"),
        ("set_bits: ST5, offset: 0, mask: 0, value: 0", "changes nothing"),
        ("verify: ST1, length: 1, text: AB", "never pass, since it reads 1 of the 2"),
        ("verify: ST1, length: 1, text: AB, not: true", "never fail"),
        ("verify: ST1, length: 3, text: AB", "only at a table's end"),
        ("verify: ST1, text: ''", "no bytes"),
        ("verify: ST1, length: 9, number: 1, not: true", "never pass, since 9 bytes are no number"),
        ("verify: ST1, length: 1, number: 256", "from 0 to 255"),
        ("verify: ST1, length: 2, min: 65536", "from 0 to 65,535"),
        ("verify: ST1, length: 1, number: 1, min: 2", "outside its own range"),
        ("verify: ST1, length: 1, max: 255, not: true", "rules out every value"),
        ("verify: ST1, mask: 0x30, value: 1", "not shifted"),
    ],
)
def test_a_likely_mistake_gets_one_warning(source_of, step, words):
    (advice,) = advise(source_of("yaml", f"steps:\n- set_time\n- {{{step}}}"))
    assert "program.yaml:3: operation 1: " in str(advice)
    assert words in advice.text


@pytest.mark.parametrize(
    "step", ["read: ST1", "require: ST1, length: 1, number: 255", "verify: ST1, length: 8, min: 1, not: true"]
)
def test_a_sound_step_gets_none(source_of, step):
    assert advise(source_of("yaml", f"steps: [{{{step}}}]")) == []


def test_expiry_before_the_start_is_legal_but_warned_of(source_of):
    (advice,) = advise(source_of("yaml", "start: 200\nexpiry: 100\nsteps: [set_time]"))
    assert "never run" in advice.text


def test_an_unknown_field_is_warned_of(source_of):
    (advice,) = advise(source_of("bin", bytes.fromhex("a20104 0804 6001")))
    assert "field 12 of operations[0]" in advice.text
