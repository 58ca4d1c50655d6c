"""Encoding readings, events and the results of requests as MultiSpeak messages.

The schema fixes the order of an element's children, and they are added here in that order.
"""

from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import attrgetter

from emcm.controller.metering.records import POWER_FAIL, SET, EventRecord
from emcm.controller.metering.scaling import INTERVAL, REGISTER, Reading
from emcm.formats import xml
from emcm.formats.xml import Element
from emcm.kernel.notation import format_endpoint, format_time
from emcm.mdms import soap
from emcm.mdms.backend import Backend
from emcm.mdms.outbox import MessageIds, OutgoingMessage
from emcm.mdms.requests import PING, RELAY_ACTIONS, MdmsRequest, RequestOutcome, relay_condition
from emcm.mdms.soap import SoapMessage
from emcm.protocols.quantities import GOOD

NAMESPACE = "http://www.multispeak.org/Version_3.0"
METER_EVENT_NOTIFICATION = "MeterEventNotification"

_PEAK_DEMAND = "max_demand_delivered"
# The readingValueType of each quantity that has one.
_VALUE_TYPES = {
    "energy_delivered": "Energy",
    "energy_received": "Negative Energy",
    _PEAK_DEMAND: "Max demand",
    "max_reactive_demand_delivered": "Max kVar",
    "frequency": "Current frequency",
    **{f"voltage_{phase}": f"Current Voltage Phase {phase.upper()}" for phase in "abc"},
}


def new_body(name: str) -> Element:
    """Make the element for a SOAP Body, which is named after a method or its response."""
    return xml.new_root(name, NAMESPACE)


def with_header(body: Element, now_us: int, message_id: str, **more_attributes: object) -> SoapMessage:
    """Return a message with that body, and the header that every MultiSpeak message has."""
    header = xml.new_root("MultiSpeakMsgHeader", NAMESPACE)
    xml.set_attributes(
        header,
        Version="3.0",
        AppName="emcm",
        MessageID=message_id,
        TimeStamp=format_time(now_us),
        **more_attributes,
    )
    return SoapMessage(body, header)


def with_header_attributes(envelope: bytes, attributes: Mapping[str, str]) -> bytes:
    """Return a notification from the outbox with more attributes in its header."""
    root = xml.parse(envelope)
    [header] = xml.find_all(root, "Header/MultiSpeakMsgHeader")
    xml.set_attributes(header, **attributes)
    return xml.to_bytes(root)


def meter_number(endpoint: int, serial: str) -> str:
    """Return a meter's meterNo: its serial, or the endpoint's id while that is not known."""
    return serial.strip() or format_endpoint(endpoint)


def add_meter_reads(parent: Element, readings: Sequence[Reading]) -> None:
    """Add one endpoint's readings, as a meterRead for each instant."""
    time_of = attrgetter("time_us")
    for _, grouped in groupby(sorted(readings, key=time_of), time_of):
        at_instant = list(grouped)
        first = at_instant[0]
        fill_meter_read(xml.add(parent, "meterRead"), first.endpoint, first.meter_serial, at_instant)


def fill_meter_read(
    read: Element, endpoint: int, serial: str, readings: Sequence[Reading], error: str | None = None
) -> None:
    """Fill an empty element of the type meterRead.

    Its own fields hold a few registers, and energy in whole kWh only. So every reading is also listed
    exactly, in readingValues.
    """
    registers = {(each.quantity, each.tier): each for each in readings if each.kind == REGISTER}
    delivered = registers.get(("energy_delivered", None))
    xml.set_attributes(read, objectID=format_endpoint(endpoint), errorString=error)
    xml.add_text(read, "meterNo", meter_number(endpoint, serial))
    xml.add_text(read, "deviceID", format_endpoint(endpoint))
    if readings:
        date_us = delivered.time_us if delivered else max(each.time_us for each in readings)
        xml.add_text(read, "readingDate", format_time(date_us))
    _add_whole_number(read, "posKWh", delivered)
    _add_whole_number(read, "negKWh", registers.get(("energy_received", None)))
    _add_peak_demand(read, registers.get((_PEAK_DEMAND, None)))
    if tiers := sorted({tier for _, tier in registers if tier is not None}):
        tou_readings = xml.add(read, "TOUReadings")
        for tier in tiers:
            tou_reading = xml.add(tou_readings, "TOUReading")
            xml.add_text(tou_reading, "ratePeriod", tier + 1)
            _add_whole_number(tou_reading, "kWh", registers.get(("energy_delivered", tier)))
            _add_peak_demand(tou_reading, registers.get((_PEAK_DEMAND, tier)))
    if readings:
        values = xml.add(read, "readingValues")
        for reading in readings:
            _add_reading_value(values, reading)


def _add_whole_number(parent: Element, name: str, reading: Reading | None) -> None:
    if reading is not None:
        xml.add_text(parent, name, int(reading.value))


def _add_peak_demand(parent: Element, reading: Reading | None) -> None:
    if reading is None:
        return
    xml.add_text(parent, "kW", f"{reading.value:f}")
    if reading.peak_us is not None:
        xml.add_text(parent, "kWDateTime", format_time(reading.peak_us))


def _add_reading_value(values: Element, reading: Reading) -> None:
    """Add one reading exactly. Its tier, interval length and quality go in extensions."""
    element = xml.add(values, "readingValue")
    extensions = {
        "tier": None if reading.tier is None else reading.tier + 1,
        "seconds": reading.duration_s,
        "quality": None if reading.quality == (GOOD,) else " ".join(reading.quality),
    }
    _add_extensions(element, extensions)
    # A receiver must not take an interval, or one tier, for the register.
    is_total = reading.kind != INTERVAL and reading.tier is None
    value_type = _VALUE_TYPES.get(reading.quantity, "Other") if is_total else "Other"
    xml.add_text(element, "units", reading.unit or None)
    xml.add_text(element, "value", f"{reading.value:f}")
    xml.add_text(element, "readingType", reading.kind)
    xml.add_text(element, "readingValueType", value_type)
    xml.add_text(element, "name", reading.quantity)
    xml.add_text(element, "dateTime", format_time(reading.time_us))


def _add_extensions(parent: Element, extensions: Mapping[str, object]) -> None:
    """Add an extensionsList with those that have a value, if any has."""
    if not any(extensions.values()):
        return
    extensions_list = xml.add(parent, "extensionsList")
    for name, value in extensions.items():
        if value:
            item = xml.add(extensions_list, "extensionsItem")
            xml.add_text(item, "extName", name)
            xml.add_text(item, "extValue", value)


class MultiSpeakEncoder:
    """The `MessageEncoder` for MultiSpeak. Each of its messages is a call of a notification method."""

    def __init__(self, backend: Backend, ids: MessageIds, *, sends_meter_events: bool) -> None:
        self._backend = backend
        self._ids = ids
        self._sends_meter_events = sends_meter_events

    def encode_readings(self, readings: Sequence[Reading]) -> OutgoingMessage:
        body = new_body("ReadingChangedNotification")
        add_meter_reads(xml.add(body, "changedMeterReads"), readings)
        return self._for_outbox(body)

    def encode_event(self, event: EventRecord, serial: str) -> OutgoingMessage | None:
        """Return the message for an outage or for a change of relay 0. Other events have none."""
        relay = relay_condition(event)
        is_set = event.state == SET
        if relay == (0, "open"):
            body = _relay_notification(event.endpoint, serial, "Disconnect" if is_set else "Connect")
        elif relay == (0, "armed") and is_set:
            body = _relay_notification(event.endpoint, serial, "Arm")
        elif event.name == POWER_FAIL:
            body = _outage_event_notification(event, serial, "Outage" if is_set else "Restoration")
        elif event.name == "momentary_outage":
            body = _outage_event_notification(event, serial, "Instantaneous")
        else:
            return None
        return self._for_outbox(body)

    def encode_outcome(self, request: MdmsRequest, outcome: RequestOutcome) -> list[OutgoingMessage]:
        """Return the notifications of one meter's result."""
        serial = self._backend.device(outcome.endpoint).serial
        if request.name in RELAY_ACTIONS:
            bodies = [_relay_result(request, outcome, serial)]
        elif request.name == PING:
            bodies = [_ping_result(request, outcome, serial)]
        else:
            # Release 0.1 answered a demand reset with this too, so receivers count on it.
            bodies = [_read_result(request, outcome, serial)]
        if request.name == "demand_reset" and self._sends_meter_events:
            bodies.append(_demand_reset_result(request, outcome, serial))
        return [self._for_outbox(body) for body in bodies]

    def _for_outbox(self, body: Element) -> OutgoingMessage:
        message = with_header(body, self._backend.store.clock.now_us, self._ids.take())
        return OutgoingMessage(f"{NAMESPACE}/{xml.name_of(body)}", soap.wrap(message))


def _relay_notification(endpoint: int, serial: str, state: str) -> Element:
    body = new_body("CDStateChangedNotification")  # CD is connect/disconnect
    xml.add_text(body, "meterNo", meter_number(endpoint, serial))
    xml.add_text(body, "stateChange", state)
    return body


def _outage_event_notification(event: EventRecord, serial: str, outage_type: str) -> Element:
    count = event.detail.get("count")
    return _outage_notification(
        event.endpoint,
        serial,
        event.time_us,
        outage_type,
        object_id=f"{format_endpoint(event.endpoint)}-{event.received_us}-{event.number}",
        comments=f"{count} since the last report" if count else count,
    )


def _outage_notification(
    endpoint: int, serial: str, time_us: int, outage_type: str, *, object_id: str, comments: object
) -> Element:
    body = new_body("ODEventNotification")  # OD is outage detection
    outage = xml.add(xml.add(body, "ODEvents"), "outageDetectionEvent", objectID=object_id)
    xml.add_text(outage, "comments", comments)
    xml.add_text(outage, "eventTime", format_time(time_us))
    xml.add_text(outage, "outageEventType", outage_type)
    xml.add_text(outage, "outageDetectDeviceID", format_endpoint(endpoint))
    xml.add_text(outage, "outageDetectDeviceType", "Meter")
    location = xml.add(outage, "outageLocation")
    xml.add_text(location, "meterNo", meter_number(endpoint, serial))
    return body


# The result of each kind of request at one meter


def _error_of(outcome: RequestOutcome) -> str | None:
    return None if outcome.ok else outcome.explanation


def _read_result(request: MdmsRequest, outcome: RequestOutcome, serial: str) -> Element:
    body = new_body("ReadingChangedNotification")
    read = xml.add(xml.add(body, "changedMeterReads"), "meterRead")
    fill_meter_read(read, outcome.endpoint, serial, outcome.readings, _error_of(outcome))
    xml.add_text(body, "transactionID", request.correlation_id)
    return body


def _relay_result(request: MdmsRequest, outcome: RequestOutcome, serial: str) -> Element:
    state = request.name.capitalize() if outcome.ok else "Unknown"
    body = _relay_notification(outcome.endpoint, serial, state)
    xml.add_text(body, "transactionID", request.correlation_id)
    xml.add_text(body, "errorString", _error_of(outcome))
    return body


def _ping_result(request: MdmsRequest, outcome: RequestOutcome, serial: str) -> Element:
    """An answer shows that a meter has power. Silence does not show that it has none: a radio can fail."""
    body = _outage_notification(
        outcome.endpoint,
        serial,
        outcome.time_us,
        "PowerOn" if outcome.ok else "NoResponse",
        object_id=f"{format_endpoint(outcome.endpoint)}-{outcome.time_us}-ping",
        comments=_error_of(outcome),
    )
    xml.add_text(body, "transactionID", request.correlation_id)
    return body


def _demand_reset_result(request: MdmsRequest, outcome: RequestOutcome, serial: str) -> Element:
    """Only a reset that is known to have run has a meterEvent. Any other has an errorString."""
    body = new_body(METER_EVENT_NOTIFICATION)
    events = xml.add(body, "events", errorString=_error_of(outcome))
    # The WSDL says that the transactionID links the two calls, but gives this one no element for it.
    _add_extensions(events, {"transactionID": request.correlation_id})
    instance = xml.add(xml.add(events, "eventinstances"), "eventInstance")
    xml.add_text(instance, "meterNo", meter_number(outcome.endpoint, serial))
    xml.add_text(instance, "serviceType", "Electric")
    xml.add_text(instance, "meterID", format_endpoint(outcome.endpoint))
    xml.add_text(instance, "meterEvent", "Demand reset occurred" if outcome.ok else None)
    xml.add_text(instance, "timeStamp", format_time(outcome.time_us))
    return body
