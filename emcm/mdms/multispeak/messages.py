"""The MultiSpeak messages that the head-end sends."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import attrgetter

from emcm.controller.metering.records import POWER_FAIL, SET, EventRecord
from emcm.controller.metering.scaling import INTERVAL, REGISTER, Reading
from emcm.kernel.notation import format_endpoint, format_time
from emcm.mdms.backend import Backend
from emcm.mdms.markup import leaf, node
from emcm.mdms.outbox import MessageIds, OutgoingMessage
from emcm.mdms.requests import RELAY_ACTIONS, MdmsRequest, RequestOutcome, relay_event
from emcm.mdms.soap import SoapMessage
from emcm.protocols.quantities import GOOD

NAMESPACE = "http://www.multispeak.org/Version_3.0"
_PEAK = "max_demand_delivered"
_VALUE_TYPES = {
    "energy_delivered": "Energy",
    "energy_received": "Negative Energy",
    _PEAK: "Max demand",
    "max_reactive_demand_delivered": "Max kVar",
    "frequency": "Current frequency",
    **{f"voltage_{phase}": f"Current Voltage Phase {phase.upper()}" for phase in "abc"},
}


def message(element: str, parts: Iterable[str], now_us: int, id_: str, **more: object) -> SoapMessage:
    about = {"Version": "3.0", "AppName": "emcm", "MessageID": id_, "TimeStamp": format_time(now_us)}
    header = node("MultiSpeakMsgHeader", xmlns=NAMESPACE, **about, **more)
    return SoapMessage(node(element, *parts, xmlns=NAMESPACE), header)


def meter_number(endpoint: int, serial: str) -> str:
    return serial.strip() or format_endpoint(endpoint)


def meter_read(
    endpoint: int,
    serial: str,
    readings: Sequence[Reading] = (),
    error: str | None = None,
    tag: str = "meterRead",
) -> str:
    """Its own fields hold whole kWh only, so each reading is also listed exactly."""
    registers = {(each.quantity, each.tier): each for each in readings if each.kind == REGISTER}
    tiers = sorted({tier for _, tier in registers if tier is not None})
    by_tier = [
        node(
            "TOUReading",
            leaf("ratePeriod", tier + 1),
            _whole("kWh", registers.get(("energy_delivered", tier))),
            _peak(registers.get((_PEAK, tier))),
        )
        for tier in tiers
    ]
    dated = registers.get(("energy_delivered", None)) or max(
        readings, key=attrgetter("time_us"), default=None
    )
    return node(
        tag,
        leaf("meterNo", meter_number(endpoint, serial)),
        leaf("deviceID", format_endpoint(endpoint)),
        leaf("readingDate", dated and format_time(dated.time_us)),
        _whole("posKWh", registers.get(("energy_delivered", None))),
        _whole("negKWh", registers.get(("energy_received", None))),
        _peak(registers.get((_PEAK, None))),
        node("TOUReadings", *by_tier) if by_tier else "",
        node("readingValues", *map(_value, readings)) if readings else "",
        objectID=format_endpoint(endpoint),
        errorString=error,
    )


def meter_reads(readings: Sequence[Reading]) -> Iterator[str]:
    """One endpoint's, as a read for each instant."""
    for _, grouped in groupby(sorted(readings, key=attrgetter("time_us")), attrgetter("time_us")):
        own = list(grouped)
        yield meter_read(own[0].endpoint, own[0].meter_serial, own)


def _whole(tag: str, reading: Reading | None) -> str:
    return leaf(tag, reading and int(reading.value))


def _peak(reading: Reading | None) -> str:
    if reading is None:
        return ""
    when = None if reading.peak_us is None else format_time(reading.peak_us)
    return leaf("kW", f"{reading.value:f}") + leaf("kWDateTime", when)


def _value(reading: Reading) -> str:
    extras = {
        "tier": None if reading.tier is None else reading.tier + 1,
        "seconds": reading.duration_s,
        "quality": None if reading.quality == (GOOD,) else " ".join(reading.quality),
    }
    items = [node("extensionsItem", leaf("extName", k), leaf("extValue", v)) for k, v in extras.items() if v]
    # A receiver must not take an interval, or one tier, for the register.
    is_total = reading.kind != INTERVAL and reading.tier is None
    return node(
        "readingValue",
        node("extensionsList", *items) if items else "",
        leaf("units", reading.unit or None),
        leaf("value", f"{reading.value:f}"),
        leaf("readingType", reading.kind),
        leaf("readingValueType", _VALUE_TYPES.get(reading.quantity, "Other") if is_total else "Other"),
        leaf("name", reading.quantity),
        leaf("dateTime", format_time(reading.time_us)),
    )


class MultiSpeakMessages:
    def __init__(self, backend: Backend, ids: MessageIds) -> None:
        self._backend, self._ids = backend, ids

    def of_readings(self, readings: Sequence[Reading]) -> OutgoingMessage:
        return self._letter("ReadingChangedNotification", node("changedMeterReads", *meter_reads(readings)))

    def of_event(self, event: EventRecord) -> OutgoingMessage | None:
        relay = relay_event(event)
        if relay == (0, "open"):
            return self._relay(event.endpoint, "Disconnect" if event.state == SET else "Connect")
        if relay == (0, "armed") and event.state == SET:
            return self._relay(event.endpoint, "Arm")
        if event.name == POWER_FAIL:
            return self._outage(event, "Outage" if event.state == SET else "Restoration")
        return self._outage(event, "Instantaneous") if event.name == "momentary_outage" else None

    def of_outcome(self, errand: MdmsRequest, outcome: RequestOutcome) -> OutgoingMessage:
        error, transaction = None if outcome.ok else outcome.explanation, leaf("transactionID", errand.token)
        if errand.name in RELAY_ACTIONS:
            state = errand.name.capitalize() if outcome.ok else "Unknown"
            return self._relay(outcome.endpoint, state, transaction, leaf("errorString", error))
        read = meter_read(outcome.endpoint, self._serial(outcome.endpoint), outcome.readings, error)
        return self._letter("ReadingChangedNotification", node("changedMeterReads", read), transaction)

    def _relay(self, endpoint: int, state: str, *more: str) -> OutgoingMessage:
        number = leaf("meterNo", meter_number(endpoint, self._serial(endpoint)))
        return self._letter("CDStateChangedNotification", number, leaf("stateChange", state), *more)

    def _outage(self, event: EventRecord, kind: str) -> OutgoingMessage:
        id_, count = format_endpoint(event.endpoint), event.detail.get("count")
        found = node(
            "outageDetectionEvent",
            leaf("comments", count and f"{count} since the last report"),
            leaf("eventTime", format_time(event.time_us)),
            leaf("outageEventType", kind),
            leaf("outageDetectDeviceID", id_),
            leaf("outageDetectDeviceType", "Meter"),
            node(
                "outageLocation", leaf("meterNo", meter_number(event.endpoint, self._serial(event.endpoint)))
            ),
            objectID=f"{id_}-{event.received_us}-{event.number}",
        )
        return self._letter("ODEventNotification", node("ODEvents", found))

    def _serial(self, endpoint: int) -> str:
        return self._backend.device(endpoint).serial

    def _letter(self, method: str, *parts: str) -> OutgoingMessage:
        now_us = self._backend.store.clock.now_us
        return OutgoingMessage(f"{NAMESPACE}/{method}", message(method, parts, now_us, self._ids.take()))
