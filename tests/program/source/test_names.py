"""Steps that name a field."""

import json

import jsonschema
import pytest
from ruamel.yaml import YAML

from emcm.program.source import schema

LAYOUT = """format 1
table MT9 Display
  SECONDS UINT16
  SHIFT INT16
  OPTIONS UINT16
    BLINK 0
    DIGITS 6-9
  DAYS SET(1)
"""
SCHEMA = jsonschema.Draft202012Validator(json.loads(schema("yaml")))


@pytest.fixture(autouse=True)
def _profile(tmp_path):
    (tmp_path / "own.layout").write_text(LAYOUT)
    (tmp_path / "own.yaml").write_text("byte_order: big\nlayouts: own.layout\ntables: {MT9: {}, ST5: {}}")


@pytest.mark.parametrize(
    ("named", "plain"),
    [
        ("read: st1.fw_version_number", "{read: ST1, offset: 14, length: 1}"),
        ("require: ST1.FW_VERSION_NUMBER, number: 4", "{require: ST1, offset: 14, length: 1, number: 4}"),
        ("require: ST1.ED_MODEL, text: kV2", '{require: ST1, offset: 4, text: "kV2     "}'),
        ("verify: MT9.SECONDS, min: 1, max: 9", "{verify: MT9, offset: 0, length: 2, min: 1, max: 9}"),
        ("verify: MT9.SHIFT, number: 2", "{verify: MT9, offset: 2, hex: '0002'}"),
        ("write: MT9.SECONDS, value: 300", "{write: MT9, offset: 0, hex: 012c}"),
        ("write: MT9.SHIFT, value: -2", "{write: MT9, offset: 2, hex: fffe}"),
        ("write: MT9.DAYS, value: [0, 7]", "{write: MT9, offset: 6, hex: '81'}"),
        ("write: 'MT9.DAYS[2]', value: 1", "{set_bits: MT9, offset: 6, mask: 4, value: 4}"),
        ("write: ST5.IDENTIFICATION, value: 00123", f'{{write: ST5, offset: 0, text: "{"00123":20}"}}'),
        (
            "verify: MT9.BLINK, value: yes, not: true",
            "{verify: MT9, offset: 5, mask: 1, value: 1, not: true}",
        ),
        ("require: ST0.DATA_ORDER, value: big-endian", "{require: ST0, offset: 0, mask: 1, value: 1}"),
        (
            "write: MT9.DIGITS, value: 9",
            "{set_bits: MT9, offset: 4, mask: 3, value: 2}, "
            "{set_bits: MT9, offset: 5, mask: 0xc0, value: 0x40}",
        ),
        ("call: SP5, parameters: {LIST: history log, ENTRIES_READ: 2}", "{call: SP5, hex: '080002'}"),
    ],
)
def test_a_name_compiles_to_the_step_with_offsets(source_of, named, plain):
    text = f"profile: own.yaml\nsteps: [{{{named}}}]"
    assert source_of("yaml", text).payload == source_of("yaml", f"steps: [{plain}]").payload
    SCHEMA.validate(YAML(typ="safe").load(text))


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("read: ST1.FW_VERSON_NUMBER", "did you mean 'FW_VERSION_NUMBER'"),
        ("read: MT8.SECONDS", "no known layout"),
        ("read: MT9.SECONDS, offset: 2", "its own offset"),
        ("write: MT9.SECONDS", "no value"),
        ("write: MT9.SECONDS, value: 65536", "out of range"),
        ("write: MT9.SECONDS, hex: '01'", "has 2 bytes"),
        ("write: MT9.SECONDS, value: {a: 1}", "single value"),
        ("write: MT9.SECONDS, value: 1, hex: '0001'", "both"),
        ("write: ST1.ED_MODEL, text: far too long", "has 8 bytes"),
        ("write: MT9.BLINK, hex: '0001'", "does not suit"),
        ("write: MT9, value: 1", "only a field"),
        ("verify: MT9.SHIFT, min: 1", "not an unsigned number"),
        ("verify: MT9.DIGITS, value: 1, not: true", "several bytes"),
        ("verify: MT9.SECONDS, value: 1, colour: red", "unknown key"),
        ("set_bits: MT9.BLINK, value: 1", "use 'write'"),
        ("call: MP1, parameters: {A: 1}", "no known layout"),
        ("call: SP4, parameters: {LIST: histry log}", "did you mean 'history log'"),
    ],
)
def test_a_mistake_is_reported_at_its_own_line(refusal_of, step, words):
    error = refusal_of("yaml", f"profile: own.yaml\nsteps:\n- {{write: MT9.DIGITS, value: 9}}\n- {{{step}}}")
    assert (error.line, words in str(error)) == (4, True), error


def test_names_need_a_profile_that_exists(refusal_of):
    assert "profile: kv2c" in refusal_of("yaml", "steps:\n- read: ST1.ED_MODEL").fix
    error = refusal_of("yaml", "steps: [set_time]\nprofile: kv2")
    assert (error.line, error.fix) == (2, "did you mean 'kv2c'?")
