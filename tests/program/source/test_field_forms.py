"""XML and protobuf text, the forms that spell out protobuf's fields."""

import pytest
from google.protobuf import text_format

from emcm.protocols.pb import program_pb2 as pb

SET_TIME = "<operations><action>C1219_SET_TIME</action></operations>"


def test_protobuf_text_in_all_its_spellings(request_of):
    text = r"""corrId: 0x10; numRetries: 07, # a comment
        operations: [{action: 4}, <action: C1219_SET_TIME isFull: t>]
        operations { tableData: "a#\"" '\x7\1010\n\\' validation: < number: -5 isNot: False > }"""
    assert request_of("PBTXT", text, checked=False) == text_format.Parse(text, pb.C1219Req())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("corrId: 2", "duplicate field 'corrId'"),
        ("operations { validation {} validation {} }", "duplicate field 'validation'"),
        ("operations { tablenum: 1 }", "did you mean 'tableNum'"),
        ("operations { action: C1219_ACTION_RAED }", "did you mean 'C1219_ACTION_READ'"),
        ("operations { action: 99 }", "not a choice"),
        ("operations { tableNum: 067 }", "octal"),
        ("operations { offset: 4294967296 }", "out of range"),
        ("operations { offset 4 }", "needs a colon"),
        ("operations { tableData: 0102 }", "needs quotes"),
        ('operations { tableData: "é" }', "not ASCII"),
        (r'operations { tableData: "\q" }', "not the escape of a byte"),
        (r'operations { tableData: "\777" }', "not the escape of a byte"),
        ('operations { tableData: "abc }', "quote is never closed"),
        ("operations {\naction: 4\n", "never closed"),
        ("operations: [{action: 4}", "holds fields"),
        ("operations {" * 5000, "has no field 'operations'"),
        ("}", "check the braces"),
        ("operations {\naction: C1219_DELAY }", "operation 0: a delay needs a duration"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_in_protobuf_text_names_its_line(refusal_of, text, words):
    error = refusal_of("txtpb", f"corrId: 1\n{text}")
    assert (error.line, words in str(error)) == (2, True), error


@pytest.mark.parametrize(
    ("declared", "actual"),
    [("windows-1252", "cp1252"), ("UTF-16", "utf-16"), ("UTF-16", "utf-8"), ("ISO-8859-1", "utf-8-sig")],
)
def test_xml_in_any_encoding(request_of, declared, actual):
    text = f'<?xml version="1.0" encoding="{declared}"?><!-- é --><C1219Req>{SET_TIME}</C1219Req>'
    assert request_of("xml", text.encode(actual)) == pb.C1219Req(operations=[{"action": pb.C1219_SET_TIME}])


def test_xml_with_a_schema_hint_comments_and_cdata(request_of):
    text = """<C1219Req xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
          xsi:noNamespaceSchemaLocation="program.xsd">
        <operations><isFull> 1 </isFull><tableData>01 <!-- and --> <![CDATA[02]]></tableData></operations>
        </C1219Req>"""
    assert request_of("xml", text, checked=False).operations[0] == pb.Operation(
        isFull=True, tableData=b"\1\2"
    )


@pytest.mark.parametrize(
    ("inside", "words"),
    [
        ("<numRetrys>1</numRetrys>", "did you mean 'numRetries'"),
        ("<corrId>1</corrId><corrId>1</corrId>", "duplicate"),
        ("<corrId/>", "not a whole number"),
        ("<corrId>1<b/>2</corrId>", "only a value"),
        ('<operations offset="4"/>', "attribute 'offset'"),
        ("<operations>4</operations>", "outside any field"),
        ("<operations><tableData>zz</tableData></operations>", "not hex"),
        ("<operations/>", "operation 0: it has no known action"),
        ("<corrId>&one;</corrId>", "not well-formed"),
        ("<operations>" * 5000, "not well-formed"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_in_xml_names_its_line(refusal_of, inside, words):
    error = refusal_of("xml", f"<C1219Req>\n{inside}\n</C1219Req>")
    assert (error.line, words in str(error)) == (2, True), error


def test_xml_needs_the_right_root(refusal_of):
    assert "<C1219Req>" in refusal_of("xml", "<program/>").fix


def test_xml_entities_are_never_read(refusal_of, tmp_path):
    (tmp_path / "id").write_text("7")
    doctype = f'<!DOCTYPE C1219Req [<!ENTITY id SYSTEM "{tmp_path}/id">]>'
    error = refusal_of("xml", f"\n{doctype}<C1219Req><corrId>&id;</corrId>{SET_TIME}</C1219Req>")
    assert (error.line, "DOCTYPE" in error.cause) == (2, True)
