"""The service at /multispeak: the table of its methods, and those that answer in the same call.

A mistake in a call gets a SOAP fault. `initiate` has the methods whose results follow later.
"""

from bisect import bisect_right
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from emcm.controller.metering import queries
from emcm.controller.metering.scaling import Reading
from emcm.formats import xml
from emcm.formats.values import LAST_TIME_US, parse_endpoint, quoted
from emcm.formats.xml import Element
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError, suggest
from emcm.kernel.notation import format_endpoint
from emcm.mdms.allowed_content import TEXT, UNCHECKED, AllowedContent, check_content, with_children
from emcm.mdms.backend import is_endpoint_id
from emcm.mdms.dispatcher import Dispatcher
from emcm.mdms.multispeak import initiate
from emcm.mdms.multispeak.messages import (
    NAMESPACE,
    add_meter_reads,
    fill_meter_read,
    meter_number,
    new_body,
    with_header,
)
from emcm.mdms.outbox import MessageIds
from emcm.mdms.requests import RELAY_STATE, control_request
from emcm.mdms.soap import Envelope, SoapMessage
from emcm.mdms.times import read_limit_s

# The loadActionCode for each state of a relay.
_RELAY_STATES = {"closed": "Connect", "open": "Disconnect", "armed": "Armed"}
# A page of history takes no further meter once it has this many readings.
_READINGS_PER_PAGE = 5_000

# What the calls may hold.
_PAGE_CALL = with_children(lastReceived=TEXT)
_METER_CALL = with_children(meterNo=TEXT)
_METER_HISTORY_CALL = with_children(meterNo=TEXT, startDate=TEXT, endDate=TEXT)
_FLEET_HISTORY_CALL = with_children(startDate=TEXT, endDate=TEXT, lastReceived=TEXT)


class _Page(NamedTuple):
    """The meters in one answer of a method that goes through the whole fleet."""

    addresses: list[int]
    remaining: int  # how many follow them


class _Method(NamedTuple):
    # Takes the call's element, and the response's empty result element, which it fills. A method whose
    # answer comes in pages returns the page, for the response's header.
    run: Callable[[Element, Element], Awaitable[_Page | None]]
    allowed: AllowedContent


class MultiSpeakService:
    """Answers the calls of an MDMS that speaks MultiSpeak."""

    def __init__(self, dispatcher: Dispatcher, page_size: int, ids: MessageIds) -> None:
        self._dispatcher = dispatcher
        self._backend = dispatcher.backend
        self._directory = dispatcher.directory
        self._clock = dispatcher.clock
        self._page_size = page_size
        self._ids = ids
        initiator = initiate.InitiateMethods(dispatcher)
        self._methods = {
            "PingURL": _Method(self._ping_url, UNCHECKED),
            "GetMethods": _Method(self._get_methods, UNCHECKED),
            "GetAMRSupportedMeters": _Method(self._get_meters, _PAGE_CALL),
            "GetLatestReadings": _Method(self._get_latest_readings, _PAGE_CALL),
            "GetLatestReadingByMeterNo": _Method(self._get_latest_reading_of_meter, _METER_CALL),
            "GetReadingsByMeterNo": _Method(self._get_readings_of_meter, _METER_HISTORY_CALL),
            "GetReadingsByDate": _Method(self._get_readings_of_fleet, _FLEET_HISTORY_CALL),
            "InitiateMeterReadByMeterNumber": _Method(initiator.read, initiate.READ_CALL),
            "InitiateDemandReset": _Method(initiator.reset_demand, initiate.DEMAND_RESET_CALL),
            "InitiateConnectDisconnect": _Method(initiator.connect_or_disconnect, initiate.RELAY_CALL),
            "InitiateOutageDetectionEventRequest": _Method(
                initiator.detect_outage, initiate.OUTAGE_DETECTION_CALL
            ),
            "GetCDMeterState": _Method(self._get_relay_state, _METER_CALL),
        }

    async def answer(self, envelope: Envelope) -> SoapMessage:
        """Run the method that a call names, and return its response. Raises InputError."""
        call = envelope.body
        name = xml.name_of(call)
        if xml.namespace_of(call) != NAMESPACE:
            raise InputError(f"{quoted(xml.namespace_of(call))} is not MultiSpeak 3.0", f"use {NAMESPACE}")
        if name not in self._methods:
            raise InputError(f"there is no method {quoted(name)}", suggest(name, self._methods))
        method = self._methods[name]
        check_content(call, method.allowed)
        response = new_body(f"{name}Response")
        page = await method.run(call, xml.add(response, f"{name}Result"))
        paging: dict[str, object] = {}
        if page is not None:
            paging["ObjectsRemaining"] = page.remaining
            paging["LastSent"] = format_endpoint(page.addresses[-1]) if page.addresses else None
        return with_header(response, self._clock.now_us, self._ids.take(), **paging)

    # Methods that answer from what the head end knows

    async def _ping_url(self, call: Element, result: Element) -> None:
        """Leave the result empty, which says that all is well."""

    async def _get_methods(self, call: Element, result: Element) -> None:
        for name in self._methods:
            xml.add_text(result, "string", name)

    async def _get_meters(self, call: Element, result: Element) -> _Page:
        page = self._next_page(call)
        for address in page.addresses:
            device = self._backend.device(address)
            meter = xml.add(result, "meter", objectID=format_endpoint(address))
            xml.add_text(meter, "meterNo", meter_number(address, device.serial))
            xml.add_text(meter, "serialNumber", device.serial.strip() or None)
            xml.add_text(meter, "meterType", device.model.strip() or None)
            xml.add_text(meter, "manufacturer", device.manufacturer.strip() or None)
            xml.add_text(meter, "AMRVendor", "emcm")
        return page

    async def _get_latest_readings(self, call: Element, result: Element) -> _Page:
        page = self._next_page(call)
        latest = await queries.latest_registers(self._backend.store, page.addresses)
        for address in page.addresses:
            self._fill_latest_read(xml.add(result, "meterRead"), address, latest.get(address, ()))
        return page

    async def _get_latest_reading_of_meter(self, call: Element, result: Element) -> None:
        address = self._directory.by_name(xml.text_at(call, "meterNo"))
        latest = await queries.latest_registers(self._backend.store, [address])
        self._fill_latest_read(result, address, latest.get(address, ()))

    async def _get_readings_of_meter(self, call: Element, result: Element) -> None:
        """Give the stored readings of a time range. An endpoint's id gets those of its earlier meters too."""
        name = xml.text_at(call, "meterNo")
        address = self._directory.by_name(name)
        serial = "" if is_endpoint_id(name) else name
        since_us, until_us = self._read_range(call)
        async for readings in self._backend.stored_readings([address], since_us, until_us):
            add_meter_reads(result, _readings_of_meter(serial, readings))

    async def _get_readings_of_fleet(self, call: Element, result: Element) -> _Page:
        """Give the stored readings of a time range, for as many whole meters as a page takes."""
        since_us, until_us = self._read_range(call)
        addresses = self._addresses_left(call)
        sent: list[int] = []
        readings_sent = 0
        async for readings in self._backend.stored_readings(addresses, since_us, until_us):
            address = readings[0].endpoint
            is_next_meter = not sent or address != sent[-1]
            if is_next_meter:
                if len(sent) == self._page_size or readings_sent >= _READINGS_PER_PAGE:
                    return _Page(sent, remaining=len(addresses) - addresses.index(address))
                sent.append(address)
            add_meter_reads(result, readings)
            readings_sent += len(readings)
        return _Page(sent, remaining=0)

    def _read_range(self, call: Element) -> tuple[int, int]:
        """Return the first and the last time, in microseconds, of the range that a call asks for."""
        start_s = read_limit_s(call, "startDate", self._backend.zone, if_unlimited=0)
        end_s = read_limit_s(call, "endDate", self._backend.zone, if_unlimited=LAST_TIME_US // SECOND)
        if start_s is None or end_s is None or end_s < start_s:
            raise InputError("the range is missing or empty", "give a startDate, and an endDate after it")
        return start_s * SECOND, end_s * SECOND

    def _next_page(self, call: Element) -> _Page:
        addresses = self._addresses_left(call)
        on_page = addresses[: self._page_size]
        return _Page(on_page, remaining=len(addresses) - len(on_page))

    def _addresses_left(self, call: Element) -> list[int]:
        """Return the meters that follow the call's lastReceived, in the order of their ids."""
        addresses = sorted(self._backend.endpoints)
        last_received = xml.text_at(call, "lastReceived")
        try:
            start = bisect_right(addresses, parse_endpoint(last_received)) if last_received else 0
        except InputError as error:
            raise error.at("lastReceived") from None
        return addresses[start:]

    def _fill_latest_read(self, read: Element, address: int, registers: Sequence[Reading]) -> None:
        serial = self._backend.device(address).serial
        readings = _readings_of_meter(serial, registers)
        error = None if readings else "this meter has not reported its registers yet"
        fill_meter_read(read, address, serial, readings, error)

    # The method that asks a meter

    async def _get_relay_state(self, call: Element, result: Element) -> None:
        address = self._directory.by_name(xml.text_at(call, "meterNo"))
        request = control_request(RELAY_STATE)
        self._backend.check(address, request)
        (outcome,) = await self._dispatcher.send_and_wait([address], request)
        if outcome.status == "REFUSED":
            raise InputError(outcome.explanation)
        is_known = outcome.ok and bool(outcome.relays)
        xml.set_text(result, _RELAY_STATES[outcome.relays[0]] if is_known else "Unknown")


def _readings_of_meter(serial: str, readings: Sequence[Reading]) -> Sequence[Reading]:
    """Leave out the readings of other meters that the endpoint has had. With no serial, keep all."""
    if not serial.strip():
        return readings
    return [each for each in readings if each.meter_serial.strip() in ("", serial.strip())]
