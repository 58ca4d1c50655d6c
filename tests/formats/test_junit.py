"""The JUnit report, as an XML parser reads it."""

from lxml import etree

from emcm.formats.junit import JunitCase, to_junit


def test_cases_are_counted_and_their_text_stays_text():
    cases = [
        JunitCase("plain", 1.5),
        JunitCase("<b>\0", failure="a & b\x1b[31m\nmore"),
        JunitCase("later", skipped="no port"),
    ]
    suite = etree.fromstring(to_junit("mine", cases))[0]
    assert [suite.get(key) for key in ("tests", "failures", "skipped", "time")] == ["3", "1", "1", "1.500"]
    assert [case.get("name") for case in suite] == ["plain", "<b>\\x00", "later"]
    assert [[child.tag for child in case] for case in suite] == [[], ["failure"], ["skipped"]]
    assert suite[1][0].get("message") == "a & b\\x1b[31m"
