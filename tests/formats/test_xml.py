"""Building, streaming and parsing XML, with the limits on what is parsed."""

import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emcm.formats import xml
from emcm.kernel.errors import InputError


@given(st.text(st.characters(exclude_categories=())))
def test_any_text_stays_text(text):
    root = xml.new_root("a")
    xml.set_attributes(root, c=text)
    xml.add_text(root, "b", text)
    element = xml.parse(xml.to_bytes(root))
    legal = (c in "\t\n\r" or " " <= c < "\ud800" or "\ue000" <= c < "\ufffe" or c > "\uffff" for c in text)
    expected = "".join(c if ok else "\ufffd" for c, ok in zip(text, legal, strict=True))
    assert (element.get("c"), element[0].text or "") == (expected, expected)


def test_a_child_is_in_its_parents_namespace_and_none_is_left_out():
    root = xml.new_root("a", "urn:outer", {"o": "urn:outer"})
    xml.add(root, "b", given=0, absent=None)
    xml.add_text(root, "absent", None)
    xml.add_text(root, xml.qualified("", "plain"), "\uffff\ud800\0")
    xml.add_text(xml.add_in_namespace(root, "c", "urn:inner"), "d", 0)
    assert xml.to_bytes(root).decode().splitlines() == [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<o:a xmlns:o="urn:outer"><o:b given="0"/><plain>\ufffd\ufffd\ufffd</plain>'
        '<c xmlns="urn:inner"><d>0</d></c></o:a>',
    ]


@pytest.mark.parametrize(
    ("written", "claimed"),
    [
        ("latin-1", "latin-1"),
        ("cp1252", "windows-1252"),
        ("utf-8-sig", "iso-8859-1"),
        ("utf-16", None),
        ("utf-16-le", None),
        ("utf-16-be", "utf-16"),
    ],
)
def test_encodings(written, claimed):
    assert xml.parse("<a>é</a>".encode(written), claimed).text == "é"


@pytest.mark.parametrize("claimed", ["klingon", "hex", "a\0", "\udce9"])
def test_an_unknown_encoding_is_refused(claimed):
    with pytest.raises(xml.UnknownEncodingError):
        xml.parse(b"<a/>", claimed)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("limits", [None, xml.XmlLimits(5, 5)])
def test_parsing_stops_where_a_doctype_starts(encoding, limits):
    with pytest.raises(xml.DoctypeError):
        xml.parse("<!DOCTYPE a [<!ENTITY this would be malformed".encode(encoding), limits=limits)


def test_limits():
    limits = xml.XmlLimits(depth=2, elements=3)
    assert len(xml.parse(b"<a><b/><b/></a>", limits=limits)) == 2
    with pytest.raises(xml.TooManyElementsError):
        xml.parse(b"<a><b/><b/><b/></a>", limits=limits)
    with pytest.raises(InputError, match="nested more than 2 deep"):
        xml.parse(b"<a><b><c/></b></a>", limits=limits)


def test_a_comment_hides_no_text():
    root = xml.parse(b"<a><b> 1<!-- -->2<?note?>3 </b><!-- --></a>")
    assert (len(root), xml.text_at(root, "b")) == (1, "123")


def test_a_stream_is_written_as_it_goes():
    out = io.StringIO()
    child = xml.new_root("b", "urn:a")
    xml.set_text(child, "€" * 5000)
    with xml.streaming(out, "a", "urn:a") as write_child:
        write_child(child)
        assert out.getvalue().endswith("</b>\n")
    assert xml.text_at(xml.parse(out.getvalue().encode()), "b") == "€" * 5000


def test_a_stream_that_fails_does_not_look_whole():
    out = io.StringIO()
    with pytest.raises(KeyError), xml.streaming(out, "a", "urn:a"):
        raise KeyError
    assert "</a>" not in out.getvalue()


# The whole document has 10,090 characters.
@pytest.mark.parametrize("room", [40, 70, 200, 10_087, 10_089])
def test_a_failed_write_reaches_the_caller(room):
    class SmallPipe(io.StringIO):
        def write(self, text):
            if self.tell() + len(text) > room:
                raise BrokenPipeError
            return super().write(text)

    child = xml.new_root("b", "urn:a")
    xml.set_text(child, "x" * 10_006)
    with pytest.raises(BrokenPipeError), xml.streaming(SmallPipe(), "a", "urn:a") as write_child:
        write_child(child)
