"""The `Initiate...` methods, which send a request to meters. Each meter's result follows as a notification.

A mistake about one meter gets an errorObject in the response, and the other meters go ahead.
"""

from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from emcm.formats import xml
from emcm.formats.values import quoted
from emcm.formats.xml import Element
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_time
from emcm.mdms.allowed_content import TEXT, AllowedContent, repeated, with_children
from emcm.mdms.backend import is_endpoint_id
from emcm.mdms.dispatcher import Dispatcher
from emcm.mdms.outbox import MULTISPEAK
from emcm.mdms.requests import PING, READ, MdmsRequest, control_request
from emcm.mdms.times import add_duration
from emcm.protocols.pb import metering_pb2 as pb

# The request for each loadActionCode.
_LOAD_ACTIONS = {
    "Connect": "connect",
    "Closed": "connect",
    "Disconnect": "disconnect",
    "Open": "disconnect",
    "Arm": "arm",
    "Armed": "arm",
}
_UNSUPPORTED_ACTION = ""
# These requests change nothing, so their result is all that they are for.
_QUESTIONS = (READ, PING)

# What the calls may hold.
_INITIATE_FIELDS = {"responseURL": TEXT, "transactionID": TEXT, "expirationTime": TEXT}
_METER_NUMBERS = with_children(string=repeated(TEXT))
_METER_IDENTIFIER = with_children(meterNo=TEXT, meterID=TEXT, serviceType=TEXT)
_RELAY_EVENT = with_children(
    ignoring="extensions comments extensionsList servLoc custID gridLocation accountNumber"
    " reasonCode amountDue billingTerms powerLimitationUnits",
    meterID=TEXT,
    meterNo=TEXT,
    loadActionCode=TEXT,
    powerLimitationValue=TEXT,
)
READ_CALL = AllowedContent({"meterNos": _METER_NUMBERS, **_INITIATE_FIELDS})
# requestDate says when the caller made the request, by its own clock, and so changes nothing.
OUTAGE_DETECTION_CALL = AllowedContent({"meterNos": _METER_NUMBERS, "requestDate": TEXT, **_INITIATE_FIELDS})
DEMAND_RESET_CALL = AllowedContent(
    {"meterIDs": with_children(meterIdentifier=repeated(_METER_IDENTIFIER)), **_INITIATE_FIELDS}
)
RELAY_CALL = AllowedContent(
    {"cdEvents": with_children(connectDisconnectEvent=repeated(_RELAY_EVENT)), **_INITIATE_FIELDS}
)


class _Target(NamedTuple):
    """One meter of a call, as the caller named it, and what is asked of it."""

    meter_no: str
    meter_id: str
    request_name: str  # READ, PING, a control, or _UNSUPPORTED_ACTION
    refusal: str = ""  # why it can't be done, whichever meter it is


class InitiateMethods:
    """Each public method takes a call's element, and the response's result element for its errorObjects."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._backend = dispatcher.backend
        self._directory = dispatcher.directory
        self._clock = dispatcher.clock

    async def read(self, call: Element, result: Element) -> None:
        await self._initiate(call, result, _targets_by_number(call, READ))

    async def detect_outage(self, call: Element, result: Element) -> None:
        await self._initiate(call, result, _targets_by_number(call, PING))

    async def reset_demand(self, call: Element, result: Element) -> None:
        targets = [_demand_reset_target(each) for each in xml.find_all(call, "meterIDs/meterIdentifier")]
        await self._initiate(call, result, targets)

    async def connect_or_disconnect(self, call: Element, result: Element) -> None:
        targets = [_relay_target(each) for each in xml.find_all(call, "cdEvents/connectDisconnectEvent")]
        await self._initiate(call, result, targets)

    async def _initiate(self, call: Element, result: Element, targets: Sequence[_Target]) -> None:
        """Submit the requests, and wait until they are stored. `result` lists the meters that got none."""
        if not targets:
            raise InputError("the request names no meter")
        now_s = self._clock.now_us // SECOND
        transaction_id = xml.text_at(call, "transactionID") or None
        end_s = add_duration(now_s, xml.text_at(call, "expirationTime") or "0", 1, "expirationTime")
        if any(target.request_name not in _QUESTIONS for target in targets):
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
        if target.request_name in _QUESTIONS and MULTISPEAK not in self._dispatcher.channels:
            raise InputError("there is nowhere to send the result", "set multispeak_to or deliver_to")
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


def _targets_by_number(call: Element, request_name: str) -> list[_Target]:
    return [_Target(xml.text_of(each), "", request_name) for each in xml.find_all(call, "meterNos/string")]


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
