"""The service at /multispeak: the MultiSpeak methods that the head end has.

A mistake in a call gets a SOAP fault. The exception is a mistake about one meter of an `Initiate...` call:
that meter gets an errorObject, and the others go ahead.
"""

from bisect import bisect_right
from collections.abc import Awaitable, Callable, Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from emcm.controller.metering import queries
from emcm.controller.metering.scaling import Reading
from emcm.formats import xml
from emcm.formats.values import parse_endpoint, quoted
from emcm.formats.xml import Element
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError, suggest
from emcm.kernel.notation import format_endpoint, format_time
from emcm.mdms.allowed_content import TEXT, UNCHECKED, AllowedContent, check_content, repeated, with_children
from emcm.mdms.backend import is_endpoint_id
from emcm.mdms.dispatcher import Dispatcher
from emcm.mdms.multispeak.messages import (
    NAMESPACE,
    add_meter_reads,
    fill_meter_read,
    meter_number,
    new_body,
    with_header,
)
from emcm.mdms.outbox import MULTISPEAK, MessageIds
from emcm.mdms.requests import READ, RELAY_STATE, MdmsRequest, control_request
from emcm.mdms.soap import Envelope, SoapMessage
from emcm.mdms.times import add_duration, read_time_s
from emcm.protocols.pb import metering_pb2 as pb

# The request for each loadActionCode, and the code for each state of a relay.
_LOAD_ACTIONS = {
    "Connect": "connect",
    "Closed": "connect",
    "Disconnect": "disconnect",
    "Open": "disconnect",
    "Arm": "arm",
    "Armed": "arm",
}
_RELAY_STATES = {"closed": "Connect", "open": "Disconnect", "armed": "Armed"}
_UNSUPPORTED_ACTION = ""

# What the calls may hold.
_PAGE_CALL = with_children(lastReceived=TEXT)
_METER_CALL = with_children(meterNo=TEXT)
_HISTORY_CALL = with_children(meterNo=TEXT, startDate=TEXT, endDate=TEXT)
_INITIATE_FIELDS = {"responseURL": TEXT, "transactionID": TEXT, "expirationTime": TEXT}
_METER_IDENTIFIER = with_children(meterNo=TEXT, meterID=TEXT, serviceType=TEXT)
_RELAY_EVENT = with_children(
    ignoring="extensions comments extensionsList servLoc custID gridLocation accountNumber"
    " reasonCode amountDue billingTerms powerLimitationUnits",
    meterID=TEXT,
    meterNo=TEXT,
    loadActionCode=TEXT,
    powerLimitationValue=TEXT,
)
_READ_CALL = AllowedContent({"meterNos": with_children(string=repeated(TEXT)), **_INITIATE_FIELDS})
_DEMAND_RESET_CALL = AllowedContent(
    {"meterIDs": with_children(meterIdentifier=repeated(_METER_IDENTIFIER)), **_INITIATE_FIELDS}
)
_RELAY_CALL = AllowedContent(
    {"cdEvents": with_children(connectDisconnectEvent=repeated(_RELAY_EVENT)), **_INITIATE_FIELDS}
)


class _Page(NamedTuple):
    """The meters in one answer of a method that goes through the whole fleet."""

    addresses: list[int]
    remaining: int  # how many follow them


class _Method(NamedTuple):
    # Takes the call's element, and the response's empty result element, which it fills. A method whose
    # answer comes in pages returns the page, for the response's header.
    run: Callable[[Element, Element], Awaitable[_Page | None]]
    allowed: AllowedContent


class _Target(NamedTuple):
    """One meter of an `Initiate...` call, as the caller named it, and what is asked of it."""

    meter_no: str
    meter_id: str
    request_name: str  # READ, a control, or _UNSUPPORTED_ACTION
    refusal: str = ""  # why it can't be done, whichever meter it is


class MultiSpeakService:
    """Answers the calls of an MDMS that speaks MultiSpeak."""

    def __init__(self, dispatcher: Dispatcher, page_size: int, ids: MessageIds) -> None:
        self._dispatcher = dispatcher
        self._backend = dispatcher.backend
        self._directory = dispatcher.directory
        self._clock = dispatcher.clock
        self._page_size = page_size
        self._ids = ids
        self._methods = {
            "PingURL": _Method(self._ping_url, UNCHECKED),
            "GetMethods": _Method(self._get_methods, UNCHECKED),
            "GetAMRSupportedMeters": _Method(self._get_meters, _PAGE_CALL),
            "GetLatestReadings": _Method(self._get_latest_readings, _PAGE_CALL),
            "GetLatestReadingByMeterNo": _Method(self._get_latest_reading_of_meter, _METER_CALL),
            "GetReadingsByMeterNo": _Method(self._get_readings_of_meter, _HISTORY_CALL),
            "InitiateMeterReadByMeterNumber": _Method(self._initiate_read, _READ_CALL),
            "InitiateDemandReset": _Method(self._initiate_demand_reset, _DEMAND_RESET_CALL),
            "InitiateConnectDisconnect": _Method(self._initiate_connect_disconnect, _RELAY_CALL),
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
        start_s = read_time_s(call, "startDate", self._backend.zone)
        end_s = read_time_s(call, "endDate", self._backend.zone)
        if start_s is None or end_s is None or end_s < start_s:
            raise InputError("the range is missing or empty", "give a startDate, and an endDate after it")
        async for readings in queries.readings(
            self._backend.store, [address], start_s * SECOND, end_s * SECOND
        ):
            add_meter_reads(result, _readings_of_meter(serial, readings))

    def _next_page(self, call: Element) -> _Page:
        """Return the meters that follow the call's lastReceived, in the order of their ids."""
        addresses = sorted(self._backend.endpoints)
        last_received = xml.text_at(call, "lastReceived")
        try:
            start = bisect_right(addresses, parse_endpoint(last_received)) if last_received else 0
        except InputError as error:
            raise error.at("lastReceived") from None
        on_page = addresses[start : start + self._page_size]
        return _Page(on_page, remaining=len(addresses) - start - len(on_page))

    def _fill_latest_read(self, read: Element, address: int, registers: Sequence[Reading]) -> None:
        serial = self._backend.device(address).serial
        readings = _readings_of_meter(serial, registers)
        error = None if readings else "this meter has not reported its registers yet"
        fill_meter_read(read, address, serial, readings, error)

    # Methods that go to the meters

    async def _get_relay_state(self, call: Element, result: Element) -> None:
        address = self._directory.by_name(xml.text_at(call, "meterNo"))
        request = control_request(RELAY_STATE)
        self._backend.check(address, request)
        (outcome,) = await self._dispatcher.send_and_wait([address], request)
        if outcome.status == "REFUSED":
            raise InputError(outcome.explanation)
        is_known = outcome.ok and bool(outcome.relays)
        xml.set_text(result, _RELAY_STATES[outcome.relays[0]] if is_known else "Unknown")

    async def _initiate_read(self, call: Element, result: Element) -> None:
        targets = [_Target(xml.text_of(each), "", READ) for each in xml.find_all(call, "meterNos/string")]
        await self._initiate(call, result, targets)

    async def _initiate_demand_reset(self, call: Element, result: Element) -> None:
        targets = [_demand_reset_target(each) for each in xml.find_all(call, "meterIDs/meterIdentifier")]
        await self._initiate(call, result, targets)

    async def _initiate_connect_disconnect(self, call: Element, result: Element) -> None:
        targets = [_relay_target(each) for each in xml.find_all(call, "cdEvents/connectDisconnectEvent")]
        await self._initiate(call, result, targets)

    async def _initiate(self, call: Element, result: Element, targets: Sequence[_Target]) -> None:
        """Submit the requests, and wait until they are stored. `result` lists the meters that got none."""
        if not targets:
            raise InputError("the request names no meter")
        now_s = self._clock.now_us // SECOND
        transaction_id = xml.text_at(call, "transactionID") or None
        end_s = add_duration(now_s, xml.text_at(call, "expirationTime") or "0", 1, "expirationTime")
        if any(target.request_name != READ for target in targets):
            self._directory.forget_serials()
        # Only neighbours in the list share a request, so that two commands for one meter keep their order.
        for name, neighbours in groupby(targets, attrgetter("request_name")):
            request = _controller_request(name)
            if end_s > now_s:
                request.end = end_s
            addresses = []
            for target in neighbours:
                try:
                    addresses.append(self._accept_target(target, request))
                except InputError as error:
                    self._add_error_object(result, target, error)
            mdms_request = MdmsRequest(MULTISPEAK, name, correlation_id=transaction_id)
            self._dispatcher.submit(addresses, request, mdms_request)
        await self._dispatcher.committed()

    def _accept_target(self, target: _Target, request: pb.Request) -> int:
        """Return a target's address. Raises InputError if it may not be sent `request`."""
        address = self._directory.by_name(target.meter_no or target.meter_id)
        is_named_twice = bool(target.meter_no and target.meter_id)
        if is_named_twice:
            if is_endpoint_id(target.meter_id) and self._directory.by_id(target.meter_id) != address:
                cause = f"the meter of {quoted(target.meter_id)} is not {quoted(target.meter_no)}"
                raise InputError(cause, "give one of them")
            self._directory.refuse_serial_of_other_meter(target.meter_id, address)
        if target.refusal:
            raise InputError(target.refusal)
        if target.request_name == _UNSUPPORTED_ACTION:
            raise InputError("this loadActionCode is not supported", "use Connect, Disconnect or Arm")
        if target.request_name == READ and MULTISPEAK not in self._dispatcher.channels:
            raise InputError("there is nowhere to send the reading", "set multispeak_to or deliver_to")
        self._backend.check(address, request)
        return address

    def _add_error_object(self, result: Element, target: _Target, error: InputError) -> None:
        xml.add(
            result,
            "errorObject",
            objectID=target.meter_no or target.meter_id,
            errorString=error,
            nounType="meter",
            eventTime=format_time(self._clock.now_us),
        )


def _demand_reset_target(identifier: Element) -> _Target:
    is_electric = xml.text_at(identifier, "serviceType") in ("", "Electric")
    refusal = "" if is_electric else "this head-end has only electric meters"
    return _Target(
        xml.text_at(identifier, "meterNo"), xml.text_at(identifier, "meterID"), "demand_reset", refusal
    )


def _relay_target(event: Element) -> _Target:
    meter_id = xml.text_at(event, "meterID")
    # With a meterNo, even one that was left blank, the objectID is the event's own.
    if not meter_id and xml.find(event, "meterNo") is None:
        meter_id = event.get("objectID", "")
    action = _LOAD_ACTIONS.get(xml.text_at(event, "loadActionCode"), _UNSUPPORTED_ACTION)
    # A limit of zero, like 0 or 0.0, is none.
    limits_power = xml.text_at(event, "powerLimitationValue").strip("0.") != ""
    refusal = "this head-end can't limit a meter's power" if limits_power else ""
    return _Target(xml.text_at(event, "meterNo"), meter_id, action, refusal)


def _controller_request(name: str) -> pb.Request:
    # The request for an unsupported action is never sent, since all its targets are refused.
    if name in (READ, _UNSUPPORTED_ACTION):
        return pb.Request(billing={})
    return control_request(name)


def _readings_of_meter(serial: str, readings: Sequence[Reading]) -> Sequence[Reading]:
    """Leave out the readings of other meters that the endpoint has had. With no serial, keep all."""
    if not serial.strip():
        return readings
    return [each for each in readings if each.meter_serial.strip() in ("", serial.strip())]
