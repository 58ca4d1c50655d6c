"""Answers what is posted to /multispeak."""

from bisect import bisect_right
from collections.abc import Awaitable, Callable, Iterable, Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple
from xml.etree.ElementTree import Element

from emcm.controller.metering import queries
from emcm.controller.metering.scaling import Reading
from emcm.formats.values import parse_endpoint, quoted
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError, suggest
from emcm.kernel.notation import format_endpoint, format_time
from emcm.mdms.dispatcher import Dispatcher
from emcm.mdms.markup import content, each, first, leaf, name_of, namespace_of, node, text
from emcm.mdms.multispeak.messages import NAMESPACE, message, meter_number, meter_read, meter_reads
from emcm.mdms.outbox import MULTISPEAK, MessageIds
from emcm.mdms.requests import READ, RELAY_STATE, MdmsRequest, control_request
from emcm.mdms.shapes import TEXT, AllowedContent, check_shape, holding, repeated
from emcm.mdms.soap import Envelope, SoapMessage
from emcm.mdms.times import later, seconds_at
from emcm.protocols.pb import metering_pb2 as pb

_ACTIONS = {"Connect": "connect", "Closed": "connect", "Disconnect": "disconnect", "Open": "disconnect"}
_ACTIONS |= {"Arm": "arm", "Armed": "arm"}
_STATES = {"closed": "Connect", "open": "Disconnect", "armed": "Armed"}
_NOTHING_YET = "this meter has not reported its registers yet"

_INITIATE = {"responseURL": TEXT, "transactionID": TEXT, "expirationTime": TEXT}
_METER_IDENTIFIER = holding(meterNo=TEXT, meterID=TEXT, serviceType=TEXT)
_RELAY_EVENT = holding(
    "extensions comments extensionsList servLoc custID gridLocation accountNumber"
    " reasonCode amountDue billingTerms powerLimitationUnits",
    meterID=TEXT,
    meterNo=TEXT,
    loadActionCode=TEXT,
    powerLimitationValue=TEXT,
)
_SHAPES = {
    "PingURL": AllowedContent(None),
    "GetMethods": AllowedContent(None),
    "GetAMRSupportedMeters": holding(lastReceived=TEXT),
    "GetLatestReadings": holding(lastReceived=TEXT),
    "GetLatestReadingByMeterNo": holding(meterNo=TEXT),
    "GetReadingsByMeterNo": holding(meterNo=TEXT, startDate=TEXT, endDate=TEXT),
    "InitiateMeterReadByMeterNumber": holding(meterNos=holding(string=repeated(TEXT)), **_INITIATE),
    "InitiateDemandReset": holding(
        meterIDs=holding(meterIdentifier=repeated(_METER_IDENTIFIER)), **_INITIATE
    ),
    "InitiateConnectDisconnect": holding(
        cdEvents=holding(connectDisconnectEvent=repeated(_RELAY_EVENT)), **_INITIATE
    ),
    "GetCDMeterState": holding(meterNo=TEXT),
}


class _Result(NamedTuple):
    content: Iterable[str] = ()
    # For the header of a page.
    remaining: int | None = None
    last: int | None = None
    whole: bool = False  # `content` is the result's element, and not what goes in it


class _Target(NamedTuple):
    number: str
    id: str
    errand: str
    objection: str = ""  # why it can't be done, whichever meter it is


class MultiSpeakService:
    def __init__(self, dispatcher: Dispatcher, page_size: int, ids: MessageIds) -> None:
        self._dispatcher, self._page_size, self._ids = dispatcher, page_size, ids
        self._backend, self._directory, self._clock = (
            dispatcher.backend,
            dispatcher.directory,
            dispatcher.clock,
        )
        self._methods: dict[str, Callable[[Element], Awaitable[_Result]]] = {
            "PingURL": self._ping,
            "GetMethods": self._list_methods,
            "GetAMRSupportedMeters": self._meters,
            "GetLatestReadings": self._latest_page,
            "GetLatestReadingByMeterNo": self._latest,
            "GetReadingsByMeterNo": self._history,
            "InitiateMeterReadByMeterNumber": self._read,
            "InitiateDemandReset": self._reset,
            "InitiateConnectDisconnect": self._switch,
            "GetCDMeterState": self._state,
        }

    async def answer(self, envelope: Envelope) -> SoapMessage:
        call, method = envelope.body, name_of(envelope.body)
        if namespace_of(call) != NAMESPACE:
            raise InputError(f"{quoted(namespace_of(call))} is not MultiSpeak 3.0", f"use {NAMESPACE}")
        if method not in self._methods:
            raise InputError(f"there is no method {quoted(method)}", suggest(method, self._methods))
        check_shape(call, _SHAPES[method])
        result = await self._methods[method](call)
        parts = result.content if result.whole else [node(f"{method}Result", *result.content)]
        last = None if result.last is None else format_endpoint(result.last)
        paging = {"ObjectsRemaining": result.remaining, "LastSent": last}
        return message(f"{method}Response", parts, self._clock.now_us, self._ids.take(), **paging)

    async def _ping(self, _: Element) -> _Result:
        return _Result()

    async def _list_methods(self, _: Element) -> _Result:
        return _Result(leaf("string", method) for method in self._methods)

    async def _meters(self, call: Element) -> _Result:
        page, remaining = self._page(call)
        return _Result(map(self._meter, page), remaining, max(page, default=None))

    async def _latest_page(self, call: Element) -> _Result:
        page, remaining = self._page(call)
        return _Result(await self._latest_of(page), remaining, max(page, default=None))

    async def _latest(self, call: Element) -> _Result:
        address = self._directory.by_name(text(call, "meterNo"))
        return _Result(await self._latest_of([address], f"{name_of(call)}Result"), whole=True)

    async def _history(self, call: Element) -> _Result:
        name = text(call, "meterNo")
        address = self._directory.by_name(name)
        serial = "" if name[:2].lower() == "0x" else name
        start_s, end_s = (seconds_at(call, name, self._backend.zone) for name in ("startDate", "endDate"))
        if start_s is None or end_s is None or end_s < start_s:
            raise InputError("the range is missing or empty", "give a startDate, and an endDate after it")
        found = queries.readings(self._backend.store, [address], start_s * SECOND, end_s * SECOND)
        return _Result([read async for own in found for read in meter_reads(_of_meter(serial, own))])

    async def _read(self, call: Element) -> _Result:
        return await self._initiate(
            call, [_Target(content(n), "", READ) for n in each(call, "meterNos/string")]
        )

    async def _reset(self, call: Element) -> _Result:
        targets = []
        for meter in each(call, "meterIDs/meterIdentifier"):
            is_electric = text(meter, "serviceType") in ("", "Electric")
            objection = "" if is_electric else "this head-end has only electric meters"
            targets.append(_Target(text(meter, "meterNo"), text(meter, "meterID"), "demand_reset", objection))
        return await self._initiate(call, targets)

    async def _switch(self, call: Element) -> _Result:
        targets = []
        for event in each(call, "cdEvents/connectDisconnectEvent"):
            number, action = text(event, "meterNo"), _ACTIONS.get(text(event, "loadActionCode"), "")
            id_ = text(event, "meterID")
            # With a meterNo, even one that was left blank, the objectID is the event's own.
            if not id_ and first(event, "meterNo") is None:
                id_ = event.get("objectID", "")
            is_limited = text(event, "powerLimitationValue").strip("0.") != ""
            objection = "this head-end can't limit a meter's power" if is_limited else ""
            targets.append(_Target(number, id_, action, objection))
        return await self._initiate(call, targets)

    async def _state(self, call: Element) -> _Result:
        address, request = self._directory.by_name(text(call, "meterNo")), control_request(RELAY_STATE)
        self._backend.check(address, request)
        (outcome,) = await self._dispatcher.ask([address], request)
        if outcome.status == "REFUSED":
            raise InputError(outcome.explanation)
        return _Result([_STATES[outcome.relays[0]] if outcome.ok and outcome.relays else "Unknown"])

    async def _initiate(self, call: Element, targets: Sequence[_Target]) -> _Result:
        """Its result lists the meters that nothing was sent to."""
        if not targets:
            raise InputError("the request names no meter")
        now_s, token = self._clock.now_us // SECOND, text(call, "transactionID") or None
        end_s = later(now_s, text(call, "expirationTime") or "0", 1, "expirationTime")
        errors: list[str] = []
        if any(target.errand != READ for target in targets):
            self._directory.forget_serials()
        # In runs, so that two commands for one meter keep their order.
        for name, run in groupby(targets, attrgetter("errand")):
            request, addresses = _request(name, end_s if end_s > now_s else None), []
            for target in run:
                try:
                    addresses.append(self._accept(target, request))
                except InputError as error:
                    about = {"nounType": "meter", "eventTime": format_time(self._clock.now_us)}
                    errors.append(
                        node("errorObject", objectID=target.number or target.id, errorString=error, **about)
                    )
            self._dispatcher.promise(addresses, request, MdmsRequest(MULTISPEAK, name, token=token))
        await self._dispatcher.committed()
        return _Result(errors)

    def _accept(self, target: _Target, request: pb.Request) -> int:
        address = self._directory.by_name(target.number or target.id)
        if target.number and target.id[:2].lower() == "0x" and self._directory.by_id(target.id) != address:
            raise InputError(
                f"the meter of {quoted(target.id)} is not {quoted(target.number)}", "give one of them"
            )
        if target.number and target.id:
            self._directory.check_names_no_other(target.id, address)
        if target.objection:
            raise InputError(target.objection)
        if not target.errand:
            raise InputError("this loadActionCode is not supported", "use Connect, Disconnect or Arm")
        if target.errand == READ and MULTISPEAK not in self._dispatcher.channels:
            raise InputError("there is nowhere to send the reading", "set multispeak_to or deliver_to")
        self._backend.check(address, request)
        return address

    def _page(self, call: Element) -> tuple[list[int], int]:
        """The next meters in id order, and how many follow them."""
        addresses, last = sorted(self._backend.endpoints), text(call, "lastReceived")
        try:
            start = bisect_right(addresses, parse_endpoint(last)) if last else 0
        except InputError as error:
            raise error.at("lastReceived") from None
        page = addresses[start : start + self._page_size]
        return page, len(addresses) - start - len(page)

    def _meter(self, address: int) -> str:
        device = self._backend.device(address)
        known = {
            "serialNumber": device.serial,
            "meterType": device.model,
            "manufacturer": device.manufacturer,
        }
        return node(
            "meter",
            leaf("meterNo", meter_number(address, device.serial)),
            *(leaf(tag, value.strip() or None) for tag, value in known.items()),
            leaf("AMRVendor", "emcm"),
            objectID=format_endpoint(address),
        )

    async def _latest_of(self, addresses: Sequence[int], tag: str = "meterRead") -> list[str]:
        found = await queries.latest_registers(self._backend.store, addresses)
        reads = []
        for address in addresses:
            serial = self._backend.device(address).serial
            readings = _of_meter(serial, found.get(address, ()))
            reads.append(meter_read(address, serial, readings, None if readings else _NOTHING_YET, tag))
        return reads


def _of_meter(serial: str, readings: Sequence[Reading]) -> Sequence[Reading]:
    """Leave out the readings of other meters that the endpoint has had. With no serial, keep all."""
    if not serial.strip():
        return readings
    return [each for each in readings if each.meter_serial.strip() in ("", serial.strip())]


def _request(errand: str, end_s: int | None) -> pb.Request:
    request = pb.Request(billing={}) if errand in (READ, "") else control_request(errand)
    if end_s is not None:
        request.end = end_s
    return request
