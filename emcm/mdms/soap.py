"""SOAP 1.1 and 1.2: opening an envelope, making one, and faults. A version is named by its namespace."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import NamedTuple

from emcm.formats import xml
from emcm.formats.values import quoted
from emcm.formats.xml import Element
from emcm.kernel.errors import InputError

SOAP_11 = "http://schemas.xmlsoap.org/soap/envelope/"
SOAP_12 = "http://www.w3.org/2003/05/soap-envelope"
CONTENT_TYPES = {SOAP_11: "text/xml", SOAP_12: "application/soap+xml"}

_LIMITS = xml.XmlLimits(depth=40, elements=200_000)
_CREDENTIAL_HEADERS = ("MultiSpeakMsgHeader", "Security")
_WS_ADDRESSING = ("http://www.w3.org/2005/08/addressing", "http://schemas.xmlsoap.org/ws/2004/08/addressing")
_XML_LANG = xml.qualified("http://www.w3.org/XML/1998/namespace", "lang")


class FaultCode(NamedTuple):
    """A fault's code in each version."""

    in_soap_11: str
    in_soap_12: str


CALLER_FAULT = FaultCode("Client", "Sender")
SERVER_FAULT = FaultCode("Server", "Receiver")
MUST_UNDERSTAND_FAULT = FaultCode("MustUnderstand", "MustUnderstand")


@dataclass(frozen=True, slots=True)
class Envelope:
    """A SOAP message that has arrived."""

    version: str
    header: Element | None  # the Header itself
    body: Element  # the one element inside the Body


class StreamedChildren(NamedTuple):
    """The children of one element in a message, which may be too many to hold at once."""

    parent: Element  # empty, and in the default namespace
    children: AsyncIterator[Element]


@dataclass(frozen=True, slots=True)
class SoapMessage:
    """A message to send, in either version: the elements that go inside the Body and the Header."""

    body: Element
    header: Element | None = None
    streamed: StreamedChildren | None = None  # only `wrap_in_pieces` writes these


class NotUnderstoodError(InputError):
    """A request has a header that is marked mustUnderstand, and that the head end does not know."""


# Reading


def unwrap(data: bytes, encoding: str | None = None) -> Envelope:
    """Open an envelope from a sender that is not trusted. Raises InputError."""
    root = _parse_envelope(data, encoding)
    bodies = xml.find_all(root, "Body")
    if len(bodies) != 1 or len(bodies[0]) != 1:
        raise InputError("the envelope needs a Body with one element in it")
    if len(xml.find_all(root, "Header")) > 1:
        raise InputError("the envelope has more than one Header", "put all headers in one")
    return Envelope(xml.namespace_of(root), xml.find(root, "Header"), bodies[0][0])


def _parse_envelope(data: bytes, encoding: str | None = None) -> Element:
    """Return an envelope's root. Raises InputError, worded for the sender of a SOAP message."""
    try:
        root = xml.parse(data, encoding, _LIMITS)
    except xml.DoctypeError:
        cause = "a SOAP message may not have a DOCTYPE or entities"
        raise InputError(cause, "remove the declaration") from None
    except xml.TooManyElementsError as error:
        raise InputError(error.cause, "split the request") from None
    except xml.UnknownEncodingError:
        raise InputError("the XML's encoding is not supported", "send UTF-8") from None
    except xml.UndefinedEntityError as error:
        raise InputError(f"the XML is malformed: undefined entity: {error.cause}") from None
    except xml.MalformedXmlError as error:
        raise InputError(f"the XML is malformed: {error.cause}") from None
    if xml.name_of(root) != "Envelope" or xml.namespace_of(root) not in CONTENT_TYPES:
        raise InputError(f"{quoted(root.tag)} is not a SOAP envelope", f"use Envelope in {SOAP_11}")
    return root


def check_must_understand(envelope: Envelope) -> None:
    """Refuse a header that is marked mustUnderstand, unless it only holds credentials or an address."""
    if envelope.header is None:
        return
    for block in envelope.header:
        name = xml.name_of(block)
        is_known = name in _CREDENTIAL_HEADERS or xml.namespace_of(block) in _WS_ADDRESSING
        if _must_be_understood(block) and not is_known:
            cause = f"this head-end does not understand the header {quoted(name)}"
            raise NotUnderstoodError(cause, "leave it out, or clear its mustUnderstand")


def _must_be_understood(block: Element) -> bool:
    """Whether a header has mustUnderstand, in whichever namespace, with any value but a plain no."""
    values = [value for name, value in block.items() if str(name).rpartition("}")[2] == "mustUnderstand"]
    return any(value.strip().lower() not in ("0", "false") for value in values)


def find_refusal(answer: bytes) -> str | None:
    """Return why a receiver's answer refuses a message, or None. Raises InputError if it is not SOAP.

    A refusal is a SOAP fault, a CIM Reply with a Result other than OK, any other result that is FAILED, or a
    MultiSpeak errorObject. Each counts wherever it stands in the envelope.
    """
    root = _parse_envelope(answer)
    if xml.find(root, "Body") is None:
        raise InputError("the envelope has no Body")
    for found in xml.descendants(root, "Fault"):
        return xml.text_at(found, "faultstring") or xml.text_at(found, "Reason/Text") or "a SOAP fault"
    for reply in xml.descendants(root, "Reply"):
        result = (xml.text_at(reply, "Result") or xml.text_at(reply, "ReplyCode")).upper()
        if result not in ("", "OK"):
            return xml.text_at(reply, "Error/reason") or xml.text_at(reply, "Error/details") or result
    for element in xml.descendants(root, "*"):
        if xml.name_of(element).lower().endswith("result") and xml.text_of(element).upper() == "FAILED":
            return "FAILED"
    for error in xml.descendants(root, "errorObject"):
        # .NET writes a null member of a list as an element whose only attribute is xsi:nil.
        if not xml.is_nil(error):
            return error.get("errorString") or "an errorObject"
    return None


# Writing


def wrap(message: SoapMessage, version: str = SOAP_11) -> bytes:
    """Move a message's elements into an envelope, and return the whole document."""
    envelope = xml.new_root("Envelope", version, {"soap": version})
    if message.header is not None:
        xml.add(envelope, "Header").append(message.header)
    xml.add(envelope, "Body").append(message.body)
    return xml.to_bytes(envelope)


async def wrap_in_pieces(message: SoapMessage, version: str) -> AsyncIterator[bytes]:
    """Yield the document that `wrap` returns, with the message's streamed children in their place."""
    if message.streamed is None:
        yield wrap(message, version)
        return
    # No text can be taken for this element, as text has its brackets escaped.
    xml.add(message.streamed.parent, "placeholder")
    before, after = wrap(message, version).split(b"<placeholder/>")
    yield before
    async for child in message.streamed.children:
        yield xml.to_fragment(child)
    yield after


def fault(reason: str, version: str, code: FaultCode = CALLER_FAULT) -> SoapMessage:
    """Return a SOAP fault."""
    root = xml.new_root("Fault", version, {"soap": version})
    if version == SOAP_11:
        # In this version, a fault's children are in no namespace.
        xml.add_text(root, xml.qualified("", "faultcode"), f"soap:{code.in_soap_11}")
        xml.add_text(root, xml.qualified("", "faultstring"), reason)
    else:
        xml.add_text(xml.add(root, "Code"), "Value", f"soap:{code.in_soap_12}")
        text = xml.add(xml.add(root, "Reason"), "Text")
        text.set(_XML_LANG, "en")
        xml.set_text(text, reason)
    return SoapMessage(root)
