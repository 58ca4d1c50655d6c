"""SOAP 1.1 and 1.2 envelopes."""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.mdms.markup import each, escape, first, is_nil, leaf, name_of, namespace_of, node, parse, text

SOAP_11 = "http://schemas.xmlsoap.org/soap/envelope/"
SOAP_12 = "http://www.w3.org/2003/05/soap-envelope"
CONTENT_TYPES = {SOAP_11: "text/xml", SOAP_12: "application/soap+xml"}

_CREDENTIAL_HEADERS = ("MultiSpeakMsgHeader", "Security")
_ADDRESSING = ("http://www.w3.org/2005/08/addressing", "http://schemas.xmlsoap.org/ws/2004/08/addressing")


@dataclass(frozen=True, slots=True)
class Envelope:
    version: str
    header: Element | None
    body: Element  # the element inside the Body


@dataclass(frozen=True, slots=True)
class SoapMessage:
    """Markup for an envelope's two parts."""

    body: str
    header: str = ""


def unwrap(data: bytes, encoding: str | None = None) -> Envelope:
    root = _parse_envelope(data, encoding)
    bodies = list(each(root, "Body"))
    if len(bodies) != 1 or len(bodies[0]) != 1:
        raise InputError("the envelope needs a Body with one element in it")
    return Envelope(namespace_of(root), first(root, "Header"), bodies[0][0])


def _parse_envelope(data: bytes, encoding: str | None = None) -> Element:
    root = parse(data, encoding)
    if name_of(root) != "Envelope" or namespace_of(root) not in CONTENT_TYPES:
        raise InputError(f"{quoted(root.tag)} is not a SOAP envelope", f"use Envelope in {SOAP_11}")
    return root


def check_understood(envelope: Envelope) -> None:
    """Refuse a header that is marked mustUnderstand, unless it only holds credentials or an address."""
    for block in () if envelope.header is None else envelope.header:
        is_demanded = block.get(f"{{{envelope.version}}}mustUnderstand") in ("1", "true")
        is_known = name_of(block) in _CREDENTIAL_HEADERS or namespace_of(block) in _ADDRESSING
        if is_demanded and not is_known:
            cause = f"this head-end does not understand the header {quoted(name_of(block))}"
            raise InputError(cause, "leave it out, or clear its mustUnderstand")


def wrap(message: SoapMessage, version: str = SOAP_11) -> bytes:
    header = node("soap:Header", message.header) if message.header else ""
    envelope = node("soap:Envelope", header, node("soap:Body", message.body), **{"xmlns:soap": version})
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{envelope}'.encode()


def fault(reason: str, version: str, *, ours: bool = False) -> SoapMessage:
    if version == SOAP_11:
        code = leaf("faultcode", "soap:Server" if ours else "soap:Client")
        return SoapMessage(node("soap:Fault", code, leaf("faultstring", reason)))
    code = node("soap:Code", leaf("soap:Value", "soap:Receiver" if ours else "soap:Sender"))
    said = node("soap:Reason", node("soap:Text", escape(reason), **{"xml:lang": "en"}))
    return SoapMessage(node("soap:Fault", code, said))


def refusal(answer: bytes) -> str | None:
    """Why a receiver's answer says no, if it does. Raises InputError if the answer is not SOAP."""
    body = first(_parse_envelope(answer), "Body")
    if body is None:
        raise InputError("the envelope has no Body")
    if (found := first(body, "Fault")) is not None:
        return text(found, "faultstring") or text(found, "Reason/Text") or "a SOAP fault"
    for reply in body.iterfind(".//{*}Reply"):
        if (result := text(reply, "Result").upper()) not in ("", "OK"):
            return text(reply, "Error/reason") or text(reply, "Error/details") or result
    for error in body.iterfind(".//{*}errorObject"):
        # .NET writes a null member of a list as an element whose only attribute is xsi:nil.
        if not is_nil(error):
            return error.get("errorString") or "an errorObject"
    return None
