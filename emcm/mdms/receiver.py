"""A stand-in for an MDMS, behind `fleetctl mdms receive`: it accepts what a head end publishes."""

from collections.abc import Callable, Iterator
from typing import Required, TypedDict, TypeVar, cast

from emcm.formats import xml
from emcm.formats.values import quoted
from emcm.formats.xml import Element
from emcm.kernel.clock import system_time_us
from emcm.kernel.errors import InputError
from emcm.mdms.cim.builder import EVENTS, READINGS, CimMessageBuilder
from emcm.mdms.multispeak import messages as multispeak
from emcm.mdms.outbox import MessageIds
from emcm.mdms.soap import Envelope, SoapMessage
from emcm.protocols.quantities import GOOD

_CIM_NOUNS = {f"Created{noun}": noun for noun in (READINGS, EVENTS)}  # by the message's name
_MULTISPEAK_METHODS = (
    "ReadingChangedNotification",
    "CDStateChangedNotification",
    "ODEventNotification",
    multispeak.METER_EVENT_NOTIFICATION,
)
# The elements that may name a message's meter, the best first.
_METER_NAMES = ("mRID", "deviceID", "outageDetectDeviceID", "meterID", "meterNo")
_IDS_KEPT = 100_000


class ReadingSummary(TypedDict, total=False):
    time: str
    type: str
    value: str
    quality: str  # left out if it is good


class EventSummary(TypedDict, total=False):
    time: str
    type: str
    reason: str


class MessageSummary(TypedDict, total=False):
    """What a message holds, in either dialect, as JSON. At each level, a key with no value is left out."""

    message: Required[str]  # the name of its element
    id: str
    correlation: str  # the id that the caller gave the request which this answers
    meter: str
    readings: list[ReadingSummary]
    events: list[EventSummary]
    repeat: bool  # whether a message with this id came before


_Summary = TypeVar("_Summary", ReadingSummary, EventSummary, MessageSummary)


class MdmsReceiver:
    """Accepts each message: it passes a summary to `show`, and then acknowledges in the same dialect."""

    def __init__(self, show: Callable[[MessageSummary], None]) -> None:
        self._show = show
        self._ids = MessageIds(0)
        self._seen_ids: dict[str, None] = {}  # a set that keeps its order

    async def answer(self, envelope: Envelope) -> SoapMessage:
        """Take one message. Raises InputError if it is not one that a head end publishes."""
        name = xml.name_of(envelope.body)
        now_us = system_time_us()
        if name not in _CIM_NOUNS and name not in _MULTISPEAK_METHODS:
            raise InputError(f"{quoted(name)} is not a message that a head-end publishes")
        summary = summarise(envelope)
        message_id = summary.get("id")
        summary["repeat"] = message_id in self._seen_ids
        self._show(summary)
        self._remember(message_id)
        if name in _MULTISPEAK_METHODS:
            return multispeak.with_header(multispeak.new_body(f"{name}Response"), now_us, self._ids.take())
        noun = _CIM_NOUNS[name]
        response = CimMessageBuilder(f"{noun}ResponseMessage", f"{noun}Message")
        response.add_header("reply", noun, now_us, self._ids.take(), message_id)
        response.add_reply("OK")
        return response.finish()

    def _remember(self, message_id: str | None) -> None:
        if message_id is not None:
            self._seen_ids[message_id] = None
        if len(self._seen_ids) > _IDS_KEPT:
            newer_half = list(self._seen_ids)[_IDS_KEPT // 2 :]
            self._seen_ids = dict.fromkeys(newer_half)


def summarise(envelope: Envelope) -> MessageSummary:
    """Return what a published message holds. Each dialect's paths find nothing in the other's messages."""
    body = envelope.body
    multispeak_header = xml.find(envelope.header, "MultiSpeakMsgHeader")
    if multispeak_header is None:
        message_id = xml.text_at(body, "Header/MessageID")
    else:
        message_id = multispeak_header.get("MessageID", "")
    summary = MessageSummary(
        message=xml.name_of(body),
        id=message_id,
        correlation=_correlation_id(body),
        meter=_meter_name(body),
        readings=[*_cim_readings(body), *_multispeak_readings(body)],
        events=[*_cim_events(body), *_multispeak_events(body)],
    )
    return _without_blanks(summary)


def _without_blanks(summary: _Summary) -> _Summary:
    return cast(_Summary, {key: value for key, value in summary.items() if value})


def _correlation_id(body: Element) -> str:
    of_meter_events = _extensions_of(xml.find(body, "events")).get("transactionID", "")
    return xml.text_at(body, "Header/CorrelationID") or xml.text_at(body, "transactionID") or of_meter_events


def _extensions_of(parent: Element | None) -> dict[str, str]:
    items = xml.find_all(parent, "extensionsList/extensionsItem")
    return {xml.text_at(item, "extName"): xml.text_at(item, "extValue") for item in items}


def _meter_name(body: Element) -> str:
    for element_name in _METER_NAMES:
        first = next(xml.descendants(body, element_name), None)
        if name := xml.text_of(first):
            return name
    return ""


def _code_at(parent: Element, path: str) -> str:
    found = xml.find(parent, path)
    return "" if found is None else found.get("ref", "")


def _cim_readings(body: Element) -> Iterator[ReadingSummary]:
    for meter in xml.find_all(body, "Payload/MeterReadings/MeterReading"):
        for block in xml.find_all(meter, "IntervalBlocks"):
            reading_type = _code_at(block, "ReadingType")
            for interval in xml.find_all(block, "IntervalReadings"):
                yield _cim_reading(interval, reading_type)
        for register in xml.find_all(meter, "Readings"):
            yield _cim_reading(register, _code_at(register, "ReadingType"))


def _cim_reading(reading: Element, reading_type: str) -> ReadingSummary:
    codes = [each.get("ref", "") for each in xml.find_all(reading, "ReadingQualities/ReadingQualityType")]
    summary = ReadingSummary(
        time=xml.text_at(reading, "timeStamp"),
        type=reading_type,
        value=xml.text_at(reading, "value"),
        quality=" ".join(code for code in codes if code != GOOD),
    )
    return _without_blanks(summary)


def _multispeak_readings(body: Element) -> Iterator[ReadingSummary]:
    for reading in xml.find_all(body, "changedMeterReads/meterRead/readingValues/readingValue"):
        summary = ReadingSummary(
            time=xml.text_at(reading, "dateTime"),
            type=xml.text_at(reading, "name"),
            value=xml.text_at(reading, "value"),
            quality=_extensions_of(reading).get("quality", ""),
        )
        yield _without_blanks(summary)


def _cim_events(body: Element) -> Iterator[EventSummary]:
    for path in ("EndDeviceEvents/EndDeviceEvent", "MeterReadings/MeterReading/EndDeviceEvents"):
        for event in xml.find_all(body, f"Payload/{path}"):
            summary = EventSummary(
                time=xml.text_at(event, "createdDateTime"),
                type=_code_at(event, "EndDeviceEventType"),
                reason=xml.text_at(event, "reason"),
            )
            yield _without_blanks(summary)


def _multispeak_events(body: Element) -> Iterator[EventSummary]:
    """Yield the outages, the meter events, the requests that failed, and a relay's change of state."""
    for outage in xml.find_all(body, "ODEvents/outageDetectionEvent"):
        summary = EventSummary(
            time=xml.text_at(outage, "eventTime"), type=xml.text_at(outage, "outageEventType")
        )
        yield _without_blanks(summary)
    for instance in xml.find_all(body, "events/eventinstances/eventInstance"):
        if meter_event := xml.text_at(instance, "meterEvent"):
            yield _without_blanks(EventSummary(time=xml.text_at(instance, "timeStamp"), type=meter_event))
    for result in (*xml.find_all(body, "changedMeterReads/meterRead"), *xml.find_all(body, "events")):
        if error := result.get("errorString"):
            yield EventSummary(type="error", reason=error)
    if state := xml.text_at(body, "stateChange"):
        yield _without_blanks(EventSummary(type=state, reason=xml.text_at(body, "errorString")))
