"""Encoding readings, events and the results of requests as CIM messages.

The schemas fix the order of an element's children, and they are added here in that order.
"""

import json
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

from emcm.controller.metering.records import CLEAR, EventRecord
from emcm.controller.metering.scaling import INTERVAL, Reading
from emcm.formats import xml
from emcm.formats.xml import Element
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import format_endpoint, format_time
from emcm.mdms import soap
from emcm.mdms.backend import Backend
from emcm.mdms.cim import reading_types
from emcm.mdms.cim.builder import (
    EVENTS,
    READINGS,
    CimMessageBuilder,
    NamespaceStyle,
    namespace,
    payload_namespace,
)
from emcm.mdms.codes import COMMANDS, CimCodes
from emcm.mdms.outbox import MessageIds, OutgoingMessage
from emcm.mdms.requests import (
    READ,
    RELAY_STATE,
    UNCERTAIN_STATUSES,
    MdmsRequest,
    RequestOutcome,
    relay_condition,
)

# The results of these commands are published whoever asked for them. A relay's state has events of its own.
_PUBLISHED_RESULTS = ("demand_reset", "season", "price_signal")
# CIM's reason for reading a register, by the reading's source.
_READING_REASONS = {"billing": "billing", "on_demand": "inquiry", "demand_reset": "demandReset"}


class _CimEvent(NamedTuple):
    """The content of an EndDeviceEvent. CIM reports a request's result as one, too."""

    time_us: int
    code: str
    reason: str
    details: Mapping[str, Any]
    tracking_id: str | None = None


class ReadingsOfMeter(NamedTuple):
    """The content of a MeterReading."""

    endpoint: int
    serial: str
    readings: Sequence[Reading]


class CimEncoder:
    """The `MessageEncoder` for CIM. It also encodes the answers that go back in an HTTP response."""

    def __init__(self, backend: Backend, codes: CimCodes, ids: MessageIds) -> None:
        self._backend = backend
        self._codes = codes
        self._ids = ids

    def encode_readings(self, readings: Sequence[Reading]) -> OutgoingMessage:
        message = self._begin_message(READINGS)
        payload = message.add_payload(READINGS)
        for (endpoint, serial), of_meter in groupby(readings, attrgetter("endpoint", "meter_serial")):
            self._add_meter_reading(payload, endpoint, serial, list(of_meter))
        return _for_outbox(message, READINGS)

    def encode_event(self, event: EventRecord, serial: str) -> OutgoingMessage | None:
        """Return an event's message, or None if the mapping has no code for it."""
        code = self._event_code(event)
        if code is None:
            return None
        reason = f"{event.name} {event.state}" if event.state else event.name
        cim_event = _CimEvent(event.time_us, code, reason, event.detail)
        return self._event_message(event.endpoint, serial, cim_event)

    def encode_outcome(self, request: MdmsRequest, outcome: RequestOutcome) -> list[OutgoingMessage]:
        """Return one meter's result: MeterReadings for a get, and EndDeviceEvents for a control."""
        # A ping or a relay's state can be asked for in either way. Only a get has reading types.
        is_get = request.name == READ or bool(request.reading_types)
        if not is_get:
            serial = self._backend.device(outcome.endpoint).serial
            event = self._result_event(request, outcome)
            return [self._event_message(outcome.endpoint, serial, event, request)]
        message = self._begin_message(READINGS, request)
        payload = message.add_payload(READINGS)
        missing = self.missing_types(request, outcome)
        if has_any_type(request, missing):
            self._add_answer(payload, request, outcome)
        if missing:
            failure = replace(outcome, status="REFUSED", reason=explain_missing_types(missing))
            self._add_answer(payload, request, failure)
        return [_for_outbox(message, READINGS)]

    def encode_reply(self, request: MdmsRequest, part: ReadingsOfMeter) -> OutgoingMessage:
        """Return one part of the stored readings that a get asked to have delivered."""
        message = self._begin_message(READINGS, request)
        self._add_meter_reading(message.add_payload(READINGS), *part)
        return _for_outbox(message, READINGS)

    async def stream_answers(
        self, request: MdmsRequest, outcomes: Sequence[RequestOutcome]
    ) -> AsyncIterator[Element]:
        """Yield a MeterReading for each meter's answer to a get."""
        for outcome in outcomes:
            payload = _detached_payload()
            self._add_answer(payload, request, outcome)
            yield payload[0]

    async def stream_readings(self, parts: AsyncIterator[ReadingsOfMeter]) -> AsyncIterator[Element]:
        """Yield a MeterReading for each part."""
        async for part in parts:
            payload = _detached_payload()
            self._add_meter_reading(payload, *part)
            yield payload[0]

    def _add_answer(self, payload: Element, request: MdmsRequest, outcome: RequestOutcome) -> None:
        """Add one meter's answer to a get: its readings, or else an event with its status or the failure."""
        serial = self._backend.device(outcome.endpoint).serial
        if request.name == READ and outcome.ok:
            wanted = reading_types.of_types(self._codes, outcome.readings, request.reading_types)
            self._add_meter_reading(payload, outcome.endpoint, serial, wanted)
        else:
            meter_reading = xml.add(payload, "MeterReading")
            self._add_event(meter_reading, "EndDeviceEvents", self._result_event(request, outcome))
            _add_device(meter_reading, "Meter", outcome.endpoint, serial)

    def missing_types(self, request: MdmsRequest, outcome: RequestOutcome) -> list[str]:
        """Return the types that a get asked for, and that the meter which answered it lacks."""
        if request.name != READ or not outcome.ok:
            return []
        if outcome.readings:
            return reading_types.types_not_among(self._codes, outcome.readings, request.reading_types)
        # A range may have no intervals, although the meter records the channels.
        known = self._backend.data_order(outcome.endpoint)
        recorded = reading_types.recorded_intervals(self._codes, known, request.number or 1)
        return [each for each in request.reading_types if each not in recorded]

    def _begin_message(self, noun: str, request: MdmsRequest | None = None) -> CimMessageBuilder:
        """Begin a message for the outbox. If it answers a request, it has that one's id and namespaces."""
        verb = "reply" if request and noun == READINGS else "created"
        correlation_id = request.correlation_id if request else None
        style = NamespaceStyle(*request.namespace_style) if request else NamespaceStyle()
        message = CimMessageBuilder(f"Created{noun}", f"{noun}Message", style)
        message.add_header(verb, noun, self._backend.store.clock.now_us, self._ids.take(), correlation_id)
        return message

    # Readings

    def _add_meter_reading(
        self, payload: Element, endpoint: int, serial: str, readings: Sequence[Reading]
    ) -> None:
        """Add one meter's readings: a block for each type of interval, the meter, and then its registers."""
        intervals_by_type: dict[str, list[Reading]] = {}
        registers = []
        for reading in readings:
            if reading.kind == INTERVAL:
                intervals_by_type.setdefault(reading_types.type_of(self._codes, reading), []).append(reading)
            else:
                registers.append(reading)
        meter_reading = xml.add(payload, "MeterReading")
        for reading_type, intervals in intervals_by_type.items():
            _add_interval_block(meter_reading, intervals, reading_type)
        _add_device(meter_reading, "Meter", endpoint, serial)
        for register in registers:
            _add_register(meter_reading, register, reading_types.type_of(self._codes, register))

    # Events

    def _event_message(
        self, endpoint: int, serial: str, event: _CimEvent, request: MdmsRequest | None = None
    ) -> OutgoingMessage:
        message = self._begin_message(EVENTS, request)
        self._add_event(message.add_payload(EVENTS), "EndDeviceEvent", event, endpoint, serial)
        return _for_outbox(message, EVENTS)

    def _add_event(
        self, parent: Element, name: str, event: _CimEvent, endpoint: int | None = None, serial: str = ""
    ) -> None:
        """Add an event as the element `name`. Name the meter here unless the parent does."""
        element = xml.add(parent, name)
        xml.add_text(element, "createdDateTime", format_time(event.time_us))
        xml.add_text(element, "issuerTrackingID", event.tracking_id)
        xml.add_text(element, "reason", event.reason)
        if endpoint is not None:
            _add_device(element, "Assets", endpoint, serial)
        for key, value in event.details.items():
            if value is not None:
                detail = xml.add(element, "EndDeviceEventDetails")
                xml.add_text(detail, "name", key)
                xml.add_text(detail, "value", _detail_text(value))
        xml.add(element, "EndDeviceEventType", ref=event.code)

    def _result_event(self, request: MdmsRequest, outcome: RequestOutcome) -> _CimEvent:
        """Return the event that says how a request ended."""
        details = {"status": outcome.status, "reason": outcome.reason or None}
        number = request.number
        if request.name == READ:
            # A delivered message has no Reply, so the error's code goes here.
            key = "read_failed"
            number = 0
            details["error"] = self._codes.errors[error_key(request, outcome)].fill()
        elif request.name != RELAY_STATE:
            key = _result_key(request.name, outcome.status)
        elif outcome.ok and number < len(outcome.relays):
            key = f"relay_is_{outcome.relays[number]}"
            details |= {f"relay_{relay}": state for relay, state in enumerate(outcome.relays)}
        else:
            key = "relay_state_failed"
        code = self._codes.results[key].fill(number)
        return _CimEvent(outcome.time_us, code, key, details, request.tracking_id)

    def _event_code(self, event: EventRecord) -> str | None:
        """Return the code under which an event is published, or None if it has none."""
        status = event.detail.get("status")
        if event.name in _PUBLISHED_RESULTS and status != "SCHEDULED":
            result = self._codes.results[_result_key(event.name, str(status))]
            return result.fill(event.detail.get(event.name, 0))
        codes = self._codes.events
        key = event.name
        number = 0
        if relay := relay_condition(event):
            key = f"relay_{relay.condition}"
            number = relay.relay
        elif key == "momentary_outage":
            number = event.detail.get("count", 1)
            if number > 1:
                key = "momentary_outages"
        elif key.startswith("flag_"):
            key, number = self._codes.flag_key(key)
        code = codes.get(f"{key}_clear" if event.state == CLEAR else key)
        return None if code is None else code.fill(number)


def error_key(request: MdmsRequest, outcome: RequestOutcome) -> str:
    """Return the mapping's key for the error of a get that failed at one meter."""
    if outcome.status in UNCERTAIN_STATUSES:
        return "no_answer"
    if outcome.status != "REFUSED" or request.name != READ:
        return "refused"
    is_load_profile = request.number > 0
    if is_load_profile and "intervals" in outcome.reason:
        return "too_many_intervals"
    return "unknown_type"


def has_any_type(request: MdmsRequest, missing_types: Sequence[str]) -> bool:
    """Whether a meter has an answer to a get. It has none if every type that was asked for is missing."""
    return not missing_types or set(missing_types) != set(request.reading_types)


def explain_missing_types(missing_types: Sequence[str]) -> str:
    return f"the meter gave no reading of {', '.join(missing_types)}"


def _detached_payload() -> Element:
    """Return a parent in which to build a MeterReading that is sent by itself."""
    return xml.new_root(READINGS, payload_namespace(READINGS))


def _for_outbox(message: CimMessageBuilder, noun: str) -> OutgoingMessage:
    action = f"{namespace(noun, lacks_www=True)}/Created{noun}"
    return OutgoingMessage(action, soap.wrap(message.finish()))


def _result_key(request_name: str, status: str) -> str:
    """Return the key of a result's code in the mapping. A command that may have run has not failed."""
    if status == "OK":
        return request_name
    if status in UNCERTAIN_STATUSES and request_name in COMMANDS:
        return f"{request_name}_unknown"
    return f"{request_name}_failed"


def _detail_text(value: object) -> str:
    if isinstance(value, list):
        return " ".join(map(str, value))
    return value if isinstance(value, str) else json.dumps(value)


def _add_device(parent: Element, name: str, endpoint: int, serial: str) -> None:
    device = xml.add(parent, name)
    xml.add_text(device, "mRID", format_endpoint(endpoint))
    if serial:
        xml.add_text(xml.add(device, "Names"), "name", serial)


def _add_interval_block(meter_reading: Element, intervals: Sequence[Reading], reading_type: str) -> None:
    block = xml.add(meter_reading, "IntervalBlocks")
    for interval in intervals:
        element = xml.add(block, "IntervalReadings")
        _add_time_value_and_quality(element, interval)
        start_us = interval.time_us - (interval.duration_s or 0) * SECOND
        _add_period(element, start_us, interval.time_us)
    xml.add(block, "ReadingType", ref=reading_type)


def _add_register(meter_reading: Element, register: Reading, reading_type: str) -> None:
    element = xml.add(meter_reading, "Readings")
    xml.add_text(element, "reason", _READING_REASONS.get(register.source))
    _add_time_value_and_quality(element, register)
    xml.add(element, "ReadingType", ref=reading_type)
    if register.peak_us is not None:
        _add_period(element, register.peak_us, register.peak_us)


def _add_time_value_and_quality(element: Element, reading: Reading) -> None:
    xml.add_text(element, "timeStamp", format_time(reading.time_us))
    xml.add_text(element, "value", f"{reading.value:f}")
    for code in reading.quality:
        xml.add(xml.add(element, "ReadingQualities"), "ReadingQualityType", ref=code)


def _add_period(element: Element, start_us: int, end_us: int) -> None:
    period = xml.add(element, "timePeriod")
    xml.add_text(period, "end", format_time(end_us))
    xml.add_text(period, "start", format_time(start_us))
