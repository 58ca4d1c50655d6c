"""Every request survives every form, and what a form writes is valid by its schema."""

import json
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import jsonschema
import pytest
from google.protobuf import text_format
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree
from ruamel.yaml import YAML

from emcm.kernel.errors import InputError
from emcm.program.source import ProgramForm, advise, dump, load, schema, starter
from emcm.program.source.yaml_form import VERBOSITIES, Program
from emcm.program.source.yaml_steps import VERBS, Stamp
from emcm.protocols.pb import program_pb2 as pb

EXAMPLES = Path(__file__).parents[3] / "examples"
REFERENCE = Path(__file__).with_name("kv2c-update.txtpb")
TEXT_FORMS = [ProgramForm.YAML, ProgramForm.XML, ProgramForm.TXTPB]
JSON_SCHEMA = json.loads(schema("yaml"))
XSD = etree.fromstring(schema("xml").encode())
YAML_VALIDATOR, XML_VALIDATOR = jsonschema.Draft202012Validator(JSON_SCHEMA), etree.XMLSchema(XSD)

DATA = st.binary(max_size=8) | st.text(" \"'\\#0x:\0", max_size=8).map(str.encode)


def values_of(field):
    if field.message_type:
        return st.lists(operations(), max_size=4) if field.is_repeated else messages(pb.Validation)
    if field.enum_type:
        return st.sampled_from(list(field.enum_type.values_by_number))
    wide = st.integers(-(2**63), 2**63 - 1) if field.type == field.TYPE_INT64 else st.integers(0, 2**32 - 1)
    return {field.TYPE_BYTES: DATA, field.TYPE_BOOL: st.booleans()}.get(field.type, st.integers(0, 6) | wide)


def messages(kind):
    fields = {field.name: values_of(field) for field in kind.DESCRIPTOR.fields}
    return st.fixed_dictionaries({}, optional=fields).map(lambda given: kind(**given))


@st.composite
def near_misses(draw):
    """An operation that a verb can say, with one field changed, added or removed."""
    operation = pb.Operation.FromString(draw(st.sampled_from(SOUND)).SerializeToString())
    field = draw(st.sampled_from(list(operation.DESCRIPTOR.fields)))
    operation.ClearField(field.name)
    operation.MergeFrom(pb.Operation(**{field.name: draw(st.none() | values_of(field))}))
    return operation


def operations():
    return st.sampled_from(SOUND) | near_misses() | messages(pb.Operation)


def plain_yaml(text):
    """As an editor reads it: by the scalars' looks, with times as text."""
    return json.loads(json.dumps(YAML(typ="safe").load(text), default=str))


SOUND = list(text_format.Parse(REFERENCE.read_text(), pb.C1219Req()).operations)
REQUESTS = messages(pb.C1219Req)


@given(REQUESTS)
def test_every_request_survives_every_form(source_of, message):
    payload = message.SerializeToString()
    for form in ProgramForm:
        assert source_of(form, dump(payload, form), checked=False).payload == payload
    assert text_format.Parse(dump(payload, "txtpb"), pb.C1219Req()) == message
    XML_VALIDATOR.assertValid(etree.fromstring(dump(payload, "xml")))


@given(st.lists(operations(), min_size=1, max_size=3))
def test_valid_programs_are_written_as_the_json_schema_says(source_of, chosen):
    text = dump(pb.C1219Req(startTime=0, retryDelay=90, operations=chosen).SerializeToString(), "yaml")
    with suppress(InputError):
        source_of("yaml", text)
        YAML_VALIDATOR.validate(plain_yaml(text))


@pytest.mark.parametrize("form", ProgramForm)
@given(data=st.data())
def test_a_damaged_file_loads_or_is_refused_with_its_name(source_of, form, data):
    sound = dump(pb.C1219Req(numRetries=2, operations=SOUND[2:5]).SerializeToString(), form)
    at = data.draw(st.integers(0, len(sound)))
    junk = data.draw(st.binary(max_size=2) | st.text("{}[]<>&*!|%:-\"'\\\n\t U", max_size=3).map(str.encode))
    try:
        source = source_of(form, sound[:at] + junk + sound[at + data.draw(st.integers(0, 9)) :])
        place = source.name
        advise(source)
    except InputError as error:
        place = error.file
    assert place.endswith(f"program.{form}")


@pytest.mark.parametrize("path", [REFERENCE, EXAMPLES / "reference-80.txtpb"])
def test_protobuf_text_is_read_as_protobuf_reads_it(path):
    assert load(path).payload == text_format.Parse(path.read_text(), pb.C1219Req()).SerializeToString()


def test_the_yaml_example_builds_to_the_reference():
    assert load(EXAMPLES / "kv2c-update.yaml").payload == load(REFERENCE).payload


def test_ordinary_operations_are_written_with_verbs():
    text = dump(load(REFERENCE).payload, "yaml").decode()
    assert "raw" not in text
    assert '    text: "PGM:\\0\\0\\0\\0\\0\\0"\n    stamp: {offset: 4, length: 6}\n' in text


@pytest.mark.parametrize("text", [starter(), (EXAMPLES / "kv2c-update.yaml").read_text()])
def test_shipped_programs_are_clean(source_of, text):
    YAML_VALIDATOR.validate(plain_yaml(text))
    assert advise(source_of("yaml", text)) == []


@pytest.mark.parametrize("form", TEXT_FORMS)
@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        ("3801", "field 7 is unknown"),
        ("a20102 0863", r"field 1 of operations\[0\]"),
        ("a20105 aa0102 3001", r"field 6 of validation of operations\[0\]"),
        ("a20105 08", "do not parse"),
    ],
)
def test_what_text_cannot_carry_is_refused(form, payload, cause):
    with pytest.raises(InputError, match=cause):
        dump(bytes.fromhex(payload), form)


@pytest.mark.parametrize("form", TEXT_FORMS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_windows_encodings_and_line_ends_change_nothing(source_of, form, encoding):
    clean = source_of(form, dump(load(REFERENCE).payload, form))
    saved = dump(clean.payload, form).decode().replace("\n", "\r\n").encode(encoding)
    assert source_of(form, saved) == clean


def test_the_json_schema_has_the_keys_of_the_code():
    jsonschema.Draft202012Validator.check_schema(JSON_SCHEMA)
    definitions = JSON_SCHEMA["$defs"] | {"program": JSON_SCHEMA}
    for name, form in (VERBS | {"stamp": Stamp, "program": Program}).items():
        keys = {info.alias or key: info.is_required() for key, info in form.model_fields.items()}
        assert set(definitions[name].get("properties", ())) == set(keys)
        assert set(definitions[name].get("required", ())) == {key for key in keys if keys[key]}
    assert JSON_SCHEMA["properties"]["steps"]["items"]["oneOf"] == [{"$ref": f"#/$defs/{v}"} for v in VERBS]
    assert JSON_SCHEMA["properties"]["verbosity"]["enum"] == list(VERBOSITIES)


@pytest.mark.parametrize("kind", [pb.C1219Req, pb.Operation, pb.Validation])
def test_the_schemas_have_the_fields_of_the_messages(kind):
    name, fields = kind.DESCRIPTOR.name, kind.DESCRIPTOR.fields
    assert XSD.xpath(f"*[@name='{name}']/*/*/@name") == [field.name for field in fields]
    enums = {field: [value.name for value in field.enum_type.values] for field in fields if field.enum_type}
    for field, choices in enums.items():
        assert XSD.xpath(f"*[@name='{field.enum_type.name}']//@value") == choices
    if kind is not pb.C1219Req:
        properties = JSON_SCHEMA["$defs"][name]["properties"]
        assert list(properties) == [field.name for field in fields]
        assert [properties[field.name]["enum"] for field in enums] == list(enums.values())


def test_the_schemas_refuse_mistakes():
    assert not YAML_VALIDATOR.is_valid({"steps": [{"write": "ST5", "ofset": 1, "hex": "00"}]})
    assert not YAML_VALIDATOR.is_valid({"steps": [{"verify": "ST5"}]})
    assert not XML_VALIDATOR.validate(etree.fromstring("<C1219Req><corrId>-1</corrId></C1219Req>"))


def test_slow_libraries_load_only_with_their_form():
    script = (
        "import sys, pathlib; from emcm.program.source import load; load(pathlib.Path(sys.argv[1]));"
        "print({'lxml', 'pydantic', 'ruamel.yaml'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, REFERENCE], text=True) == "set()\n"
