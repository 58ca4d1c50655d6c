"""SOAP 1.1 and 1.2 envelopes."""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

from emcm.kernel.errors import InputError
from emcm.kernel.values import quoted
from emcm.mdms.markup import escape, first, leaf, name_of, namespace_of, node, parse, text

SOAP_11 = "http://schemas.xmlsoap.org/soap/envelope/"
SOAP_12 = "http://www.w3.org/2003/05/soap-envelope"
CONTENT_TYPES = {SOAP_11: "text/xml", SOAP_12: "application/soap+xml"}


@dataclass(frozen=True, slots=True)
class Envelope:
    version: str
    header: Element | None
    body: Element  # the element inside the Body


@dataclass(frozen=True, slots=True)
class Message:
    """Markup for an envelope's two parts."""

    body: str
    header: str = ""


def unwrap(data: bytes, encoding: str | None = None) -> Envelope:
    root = parse(data, encoding)
    if name_of(root) != "Envelope" or namespace_of(root) not in CONTENT_TYPES:
        raise InputError(f"{quoted(root.tag)} is not a SOAP envelope", f"use Envelope in {SOAP_11}")
    body = first(root, "Body")
    if body is None or len(body) != 1:
        raise InputError("the envelope needs a Body with one element in it")
    return Envelope(namespace_of(root), first(root, "Header"), body[0])


def wrap(message: Message, version: str = SOAP_11) -> bytes:
    header = node("soap:Header", message.header) if message.header else ""
    envelope = node("soap:Envelope", header, node("soap:Body", message.body), **{"xmlns:soap": version})
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{envelope}'.encode()


def fault(reason: str, version: str, *, ours: bool = False) -> Message:
    if version == SOAP_11:
        code = leaf("faultcode", "soap:Server" if ours else "soap:Client")
        return Message(node("soap:Fault", code, leaf("faultstring", reason)))
    code = node("soap:Code", leaf("soap:Value", "soap:Receiver" if ours else "soap:Sender"))
    said = node("soap:Reason", node("soap:Text", escape(reason), **{"xml:lang": "en"}))
    return Message(node("soap:Fault", code, said))


def refusal(envelope: Envelope) -> str | None:
    """Why an answer says no: a fault, a failed CIM reply, or MultiSpeak's errors."""
    body = envelope.body
    if name_of(body) == "Fault":
        return text(body, "faultstring") or text(body, "Reason/Text") or "a SOAP fault"
    if text(body, "Reply/Result") == "FAILED":
        return text(body, "Reply/Error/reason") or text(body, "Reply/Error/details") or "FAILED"
    errors = (each.get("errorString") for each in body.iterfind("*/{*}errorObject"))
    return next(filter(None, errors), None)
