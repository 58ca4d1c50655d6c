"""The CIM messages that the head-end sends."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

from emcm.controller.metering.records import CLEAR, EventRecord
from emcm.controller.metering.scaling import INTERVAL, Reading
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import format_endpoint, format_time
from emcm.mdms.backend import Backend
from emcm.mdms.codes import ANY_FLAG, COMMANDS, CimCodes
from emcm.mdms.markup import leaf, node
from emcm.mdms.outbox import MessageIds, OutgoingMessage
from emcm.mdms.requests import IN_DOUBT, READ, RELAY_STATE, MdmsRequest, RequestOutcome, relay_event
from emcm.mdms.soap import SoapMessage

READINGS, EVENTS, CONTROLS = "MeterReadings", "EndDeviceEvents", "EndDeviceControls"
COMMON = "schema/message"
# An MDMS is told of these whoever asked for them. A relay's state has events of its own.
_RESULT_EVENTS = ("demand_reset", "season", "price_signal")
_REASONS = {"billing": "billing", "on_demand": "inquiry", "demand_reset": "demandReset"}


class NamespaceStyle(NamedTuple):
    """Which of a message's two namespaces lack "www."."""

    bare_outer: bool = False
    bare_inner: bool = False


class CimEvent(NamedTuple):
    time_us: int
    code: str
    reason: str
    details: Mapping[str, Any]
    tracking: str | None = None


def namespace(name: str, bare: bool) -> str:
    return f"http://{'' if bare else 'www.'}iec.ch/TC57/2011/{name}"


def message(element: str, schema: str, style: NamespaceStyle, *parts: str) -> SoapMessage:
    """Inside it, the prefix `w` is the element's own namespace, and `m` the one that all messages share."""
    spaces = {"xmlns:w": namespace(schema, style.bare_outer), "xmlns:m": namespace(COMMON, style.bare_inner)}
    return SoapMessage(node(f"w:{element}", *parts, **spaces))


def header(
    verb: str, noun: str, now_us: int, id_: str, correlation: str | None, comment: str | None = None
) -> str:
    fields = {"Verb": verb, "Noun": noun, "Timestamp": format_time(now_us), "Source": "emcm"}
    more = {"MessageID": id_, "CorrelationID": correlation, "Comment": comment}
    return node("w:Header", *(leaf(f"m:{name}", value) for name, value in {**fields, **more}.items()))


def payload(noun: str, *items: str) -> str:
    return node("w:Payload", node(noun, *items, xmlns=f"{namespace(noun, bare=True)}#"))


class CimMessages:
    def __init__(self, backend: Backend, codes: CimCodes, ids: MessageIds) -> None:
        self._backend, self._codes, self._ids = backend, codes, ids

    def of_readings(self, readings: Sequence[Reading]) -> OutgoingMessage:
        by_meter = groupby(readings, attrgetter("endpoint", "meter_serial"))
        items = (self._meter_reading(endpoint, serial, list(own)) for (endpoint, serial), own in by_meter)
        return self._letter(READINGS, "".join(items))

    def of_event(self, event: EventRecord) -> OutgoingMessage | None:
        if (code := self._event_code(event)) is None:
            return None
        reason = f"{event.name} {event.state}" if event.state else event.name
        return self._letter(
            EVENTS, self._event(event.endpoint, CimEvent(event.time_us, code, reason, event.detail))
        )

    def of_outcome(self, errand: MdmsRequest, outcome: RequestOutcome) -> OutgoingMessage:
        if lacking := self.lacking_types(errand, outcome):
            failure = replace(outcome, status="REFUSED", reason=lacking_reason(lacking))
            found = "" if set(lacking) == set(errand.types) else self.answer(errand, outcome)
            return self._letter(READINGS, found + self.answer(errand, failure), errand)
        if errand.name == READ or errand.types:
            return self._letter(READINGS, self.answer(errand, outcome), errand)
        return self._letter(EVENTS, self._event(outcome.endpoint, self._result(errand, outcome)), errand)

    def answer(self, errand: MdmsRequest, outcome: RequestOutcome) -> str:
        """One meter's answer to a get."""
        serial = self._backend.device(outcome.endpoint).serial
        if errand.name != READ or not outcome.ok:
            event = node("EndDeviceEvents", *_event_parts(self._result(errand, outcome)))
            return node("MeterReading", event, _device("Meter", outcome.endpoint, serial))
        wanted = [each for each in outcome.readings if self._is_wanted(each, errand.types)]
        return self._meter_reading(outcome.endpoint, serial, wanted)

    def lacking_types(self, errand: MdmsRequest, outcome: RequestOutcome) -> list[str]:
        """The types that a get asked for, and that are not among the readings which the meter gave."""
        if errand.name != READ or not outcome.readings:
            return []
        return [
            type_
            for type_ in dict.fromkeys(errand.types)
            if not any(self._is_wanted(reading, [type_]) for reading in outcome.readings)
        ]

    def _is_wanted(self, reading: Reading, types: Sequence[str]) -> bool:
        if (
            reading.kind == INTERVAL
            and (code := self._codes.intervals.get(reading.quantity))
            and code.fill() in types
        ):
            return True
        return not types or self._type(reading) in types

    def _letter(self, noun: str, item: str, errand: MdmsRequest | None = None) -> OutgoingMessage:
        verb = "reply" if errand and noun == READINGS else "created"
        token, style = (errand.token, NamespaceStyle(*errand.bare)) if errand else (None, NamespaceStyle())
        head = header(verb, noun, self._backend.store.clock.now_us, self._ids.take(), token)
        whole = message(f"Created{noun}", f"{noun}Message", style, head, payload(noun, item))
        return OutgoingMessage(f"{namespace(noun, bare=True)}/Created{noun}", whole)

    def _type(self, reading: Reading) -> str:
        if reading.kind == INTERVAL:
            return self._codes.interval_type(reading.quantity, reading.duration_s)
        if reading.source == "power_quality":
            return self._codes.metric_type(reading.quantity)
        return self._codes.register_type(reading.quantity, reading.tier)

    def _meter_reading(self, endpoint: int, serial: str, readings: Sequence[Reading]) -> str:
        blocks: dict[str, list[str]] = {}
        registers = []
        for each in readings:
            if each.kind == INTERVAL:
                blocks.setdefault(self._type(each), []).append(_interval(each))
            else:
                registers.append(_register(each, self._type(each)))
        listed = (node("IntervalBlocks", *own, node("ReadingType", ref=kind)) for kind, own in blocks.items())
        return node("MeterReading", *listed, _device("Meter", endpoint, serial), *registers)

    def _event(self, endpoint: int, happening: CimEvent) -> str:
        asset = _device("Assets", endpoint, self._backend.device(endpoint).serial)
        return node("EndDeviceEvent", *_event_parts(happening, asset))

    def _result(self, errand: MdmsRequest, outcome: RequestOutcome) -> CimEvent:
        name, details = errand.name, {"status": outcome.status, "reason": outcome.reason or None}
        if name == RELAY_STATE and outcome.ok and outcome.relays:
            name = f"relay_is_{outcome.relays[0]}"
            details |= {f"relay_{number}": state for number, state in enumerate(outcome.relays)}
        elif name == RELAY_STATE:
            name += "_failed"
        else:
            name = _result_name(name, outcome.status)
        return CimEvent(
            outcome.time_us, self._codes.results[name].fill(errand.number), name, details, errand.tracking
        )

    def _event_code(self, event: EventRecord) -> str | None:
        name, number, codes = event.name, 0, self._codes.events
        if name in _RESULT_EVENTS and (status := event.detail.get("status")) != "SCHEDULED":
            result = self._codes.results[_result_name(name, str(status))]
            return result.fill(event.detail.get(name, 0))
        if relay := relay_event(event):
            number, name = relay[0], f"relay_{relay[1]}"
        elif name == "momentary_outage" and (number := event.detail.get("count", 1)) > 1:
            name = "momentary_outages"
        elif name.startswith("flag_") and name not in codes and f"{name}_clear" not in codes:
            name = ANY_FLAG
        code = codes.get(f"{name}_clear" if event.state == CLEAR else name)
        return None if code is None else code.fill(number)


def lacking_reason(types: Sequence[str]) -> str:
    return f"the meter gave no reading of {', '.join(types)}"


def _result_name(name: str, status: str) -> str:
    """The key of a result's code in the mapping. A command that may have run has not failed."""
    if status == "OK":
        return name
    if status in IN_DOUBT and name in COMMANDS:
        return f"{name}_unknown"
    return f"{name}_failed"


def _device(tag: str, endpoint: int, serial: str) -> str:
    names = node("Names", leaf("name", serial)) if serial else ""
    return node(tag, leaf("mRID", format_endpoint(endpoint)), names)


def _event_parts(happening: CimEvent, asset: str = "") -> list[str]:
    details = (
        node("EndDeviceEventDetails", leaf("name", name), leaf("value", _plain(value)))
        for name, value in happening.details.items()
        if value is not None
    )
    about = leaf("issuerTrackingID", happening.tracking), leaf("reason", happening.reason)
    created = leaf("createdDateTime", format_time(happening.time_us))
    return [created, *about, asset, *details, node("EndDeviceEventType", ref=happening.code)]


def _plain(value: object) -> str:
    if isinstance(value, list):
        return " ".join(map(str, value))
    return value if isinstance(value, str) else json.dumps(value)


def _value(reading: Reading) -> str:
    qualities = "".join(
        f'<ReadingQualities><ReadingQualityType ref="{code}"/></ReadingQualities>' for code in reading.quality
    )
    return f"<timeStamp>{format_time(reading.time_us)}</timeStamp><value>{reading.value:f}</value>{qualities}"


def _interval(reading: Reading) -> str:
    start_us = reading.time_us - (reading.duration_s or 0) * SECOND
    return f"<IntervalReadings>{_value(reading)}{_period(start_us, reading.time_us)}</IntervalReadings>"


def _register(reading: Reading, kind: str) -> str:
    peak = "" if reading.peak_us is None else _period(reading.peak_us, reading.peak_us)
    reason = leaf("reason", _REASONS.get(reading.source))
    return node("Readings", reason, _value(reading), node("ReadingType", ref=kind), peak)


def _period(start_us: int, end_us: int) -> str:
    return f"<timePeriod><end>{format_time(end_us)}</end><start>{format_time(start_us)}</start></timePeriod>"
