"""Building the parts that all CIM messages share: the Header, the Reply, and the Payload's outer element."""

from collections.abc import Sequence
from typing import NamedTuple

from emcm.formats import xml
from emcm.formats.xml import Element
from emcm.kernel.notation import format_time
from emcm.mdms.soap import SoapMessage

# The nouns that the head end knows.
READINGS = "MeterReadings"
EVENTS = "EndDeviceEvents"
CONTROLS = "EndDeviceControls"

# The schema of the elements inside a Header, a Request or a Reply, and of the generic messages.
COMMON_SCHEMA = "schema/message"


class NamespaceStyle(NamedTuple):
    """Which of a message's two namespaces lack "www.". Both forms are in use, and a caller gets its own."""

    message_lacks_www: bool = False
    common_lacks_www: bool = False


_WITH_WWW = NamespaceStyle()


class ReplyError(NamedTuple):
    """An Error in a Reply."""

    code: str
    reason: str
    meter: str | None = None  # None if it is not about one meter


def namespace(schema: str, *, lacks_www: bool) -> str:
    host = "iec.ch" if lacks_www else "www.iec.ch"
    return f"http://{host}/TC57/2011/{schema}"


def payload_namespace(noun: str) -> str:
    return f"{namespace(noun, lacks_www=True)}#"


class CimMessageBuilder:
    """Builds one message, whose root is the element `name` of `schema`. Add its parts in the order below."""

    def __init__(self, name: str, schema: str, style: NamespaceStyle = _WITH_WWW) -> None:
        own_namespace = namespace(schema, lacks_www=style.message_lacks_www)
        self._common_namespace = namespace(COMMON_SCHEMA, lacks_www=style.common_lacks_www)
        self._root = xml.new_root(name, own_namespace, {"w": own_namespace, "m": self._common_namespace})

    def add_header(
        self,
        verb: str,
        noun: str,
        now_us: int,
        message_id: str,
        correlation_id: str | None,
        comment: str | None = None,
    ) -> None:
        """Add the Header. `correlation_id` ties the message to a request."""
        header = xml.add(self._root, "Header")
        fields = {
            "Verb": verb,
            "Noun": noun,
            "Timestamp": format_time(now_us),
            "Source": "emcm",
            "MessageID": message_id,
            "CorrelationID": correlation_id,
            "Comment": comment,
        }
        for name, value in fields.items():
            xml.add_text(header, self._common(name), value)

    def add_request(self, meter: str) -> None:
        """Add a Request that names one meter, as a caller of the head end does."""
        xml.add_text(xml.add(self._root, "Request"), self._common("ID"), meter)

    def add_reply(self, result: str, errors: Sequence[ReplyError] = ()) -> None:
        """Add a Reply, whose result is OK, PARTIAL or FAILED."""
        reply = xml.add(self._root, "Reply")
        xml.add_text(reply, self._common("Result"), result)
        for error in errors:
            element = xml.add(reply, self._common("Error"))
            xml.add_text(element, "code", error.code)
            xml.add_text(element, "level", "FATAL")
            xml.add_text(element, "reason", error.reason)
            if error.meter is not None:
                subject = xml.add(element, "object")
                xml.add_text(subject, "mRID", error.meter)
                xml.add_text(subject, "objectType", "Meter")

    def add_payload(self, noun: str) -> Element:
        """Add a Payload, and return the noun's element inside it, for the caller to fill."""
        payload = xml.add(self._root, "Payload")
        return xml.add_in_namespace(payload, noun, payload_namespace(noun))

    def finish(self) -> SoapMessage:
        return SoapMessage(self._root)

    def _common(self, name: str) -> str:
        return xml.qualified(self._common_namespace, name)
