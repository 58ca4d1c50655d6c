"""SOAP faults in both versions, and the limit on the size of a request's tree."""

import pytest
from lxml import etree

from emcm.kernel.errors import InputError
from emcm.mdms import soap
from tests.helpers.mdms import envelope


@pytest.mark.parametrize(
    ("version", "path", "code"),
    [(soap.SOAP_11, ".//faultcode", "soap:Client"), (soap.SOAP_12, ".//{*}Code/{*}Value", "soap:Sender")],
)
def test_a_fault_declares_the_prefix_of_its_code_and_keeps_its_reason_as_text(version, path, code):
    document = soap.wrap(soap.fault("<b> & \x1b", version), version)
    element = etree.fromstring(document).find(path)
    assert (element.text, element.nsmap["soap"]) == (code, version)
    assert soap.find_refusal(document) == "<b> & \ufffd"


def test_a_request_with_too_many_elements_is_refused():
    with pytest.raises(InputError, match="more than 200,000 elements; split the request"):
        soap.unwrap(envelope("<a/>" * 200_000).encode())
