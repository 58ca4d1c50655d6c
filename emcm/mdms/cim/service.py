"""The service at /cim: it answers a get of MeterReadings, and takes EndDeviceControls.

A message that is not one of those gets a SOAP fault. Any other mistake gets an Error in the Reply. An error
about one meter or one control leaves the others to go ahead, and makes the result PARTIAL.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from emcm.formats import xml
from emcm.formats.values import quoted
from emcm.formats.xml import Element
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint
from emcm.mdms.allowed_content import check_content
from emcm.mdms.cim.builder import (
    COMMON_SCHEMA,
    CONTROLS,
    READINGS,
    CimMessageBuilder,
    NamespaceStyle,
    ReplyError,
)
from emcm.mdms.cim.messages import CimEncoder, explain_missing_types, has_any_type
from emcm.mdms.cim.requests import ALLOWED_CONTENT, CimRequest, UnknownTypeError, read_control, read_get
from emcm.mdms.codes import CimCodes
from emcm.mdms.dispatcher import Dispatcher
from emcm.mdms.outbox import CIM, MessageIds
from emcm.mdms.requests import PING, UNCERTAIN_STATUSES, MdmsRequest, RequestOutcome
from emcm.mdms.soap import Envelope, SoapMessage
from emcm.protocols.pb import metering_pb2 as pb

_REQUEST_NAMESPACE = re.compile(
    r"http://(?P<www>www\.)?iec\.ch/TC57/2011/"
    r"(?P<schema>schema/message|(?P<noun>MeterReadings|EndDeviceControls)Message)"
)
_VERBS = {READINGS: ("get",), CONTROLS: ("create", "execute")}
_REPLY_ADDRESS_COMMENT = (
    "ReplyAddress is not used: replies go to the address that the head-end is configured with"
)


@dataclass(slots=True)
class _Call:
    """One message from the MDMS, and what has been gathered for the response to it."""

    root: Element
    noun: str
    schema: str
    style: NamespaceStyle
    correlation_id: str | None
    meters_served: int = 0
    errors: list[ReplyError] = field(default_factory=list)
    answers: list[tuple[MdmsRequest, RequestOutcome]] = field(default_factory=list)

    def mdms_request(self, asked: CimRequest, tracking_id: str | None = None) -> MdmsRequest:
        return MdmsRequest(
            CIM, asked.name, asked.number, self.correlation_id, tracking_id, asked.reading_types, self.style
        )

    @property
    def result(self) -> str:
        if not self.meters_served:
            return "FAILED"
        return "PARTIAL" if self.errors else "OK"


class _NamedMeter(NamedTuple):
    """A meter that a request names, and that has yet to be looked up."""

    name: str  # for an error about it
    find_address: Callable[[], int]  # raises InputError


class CimService:
    """Answers the calls of an MDMS that speaks CIM."""

    def __init__(self, dispatcher: Dispatcher, encoder: CimEncoder, codes: CimCodes, ids: MessageIds) -> None:
        self._dispatcher = dispatcher
        self._backend = dispatcher.backend
        self._directory = dispatcher.directory
        self._clock = dispatcher.clock
        self._encoder = encoder
        self._codes = codes
        self._ids = ids

    async def answer(self, envelope: Envelope) -> SoapMessage:
        """Carry out a message, and return the response. Raises InputError if it is not a known request."""
        call = _recognise_call(envelope.body)
        try:
            _check_verbs(call)
            check_content(call.root, ALLOWED_CONTENT[call.noun])
            if call.noun == READINGS:
                await self._get_readings(call)
            else:
                await self._send_controls(call)
        except InputError as error:
            self._add_refusal(call, error)
        return self._response(call)

    def _response(self, call: _Call) -> SoapMessage:
        name = "ResponseMessage" if call.schema == COMMON_SCHEMA else f"{call.noun}ResponseMessage"
        comment = _REPLY_ADDRESS_COMMENT if xml.text_at(call.root, "Header/ReplyAddress") else None
        response = CimMessageBuilder(name, call.schema, call.style)
        response.add_header(
            "reply", call.noun, self._clock.now_us, self._ids.take(), call.correlation_id, comment
        )
        response.add_reply(call.result, call.errors)
        if call.answers:
            payload = response.add_payload(call.noun)
            for request, outcome in call.answers:
                self._encoder.add_answer(payload, request, outcome)
        return response.finish()

    async def _get_readings(self, call: _Call) -> None:
        """Read the meters. Wait for their answers, unless the caller wants them through the outbox."""
        request_element = xml.find(call.root, "Request")
        asked = read_get(request_element, self._codes, self._backend.zone, self._clock.now_us // SECOND)
        is_async = _wants_async_reply(call.root)
        if is_async and CIM not in self._dispatcher.channels:
            raise InputError("there is nowhere to send the reply", "set deliver_to, or clear AsyncReplyFlag")
        meters = [
            *self._named_by_id(request_element),
            *self._named_devices(call.root, "Payload/MeterReadings/MeterReading/Meter"),
        ]
        addresses = self._accept_meters(call, meters, asked.request, "Request/ID")
        mdms_request = call.mdms_request(asked)
        if is_async:
            self._dispatcher.submit(addresses, asked.request, mdms_request)
            call.meters_served = len(addresses)
            await self._dispatcher.committed()
            return
        for outcome in await self._dispatcher.send_and_wait(addresses, asked.request):
            meter = format_endpoint(outcome.endpoint)
            # A ping that fails is an answer, and not an error.
            if not outcome.ok and asked.name != PING:
                self._add_error(call, _error_key(outcome, asked.request), outcome.explanation, meter)
                continue
            missing = self._encoder.missing_types(mdms_request, outcome)
            if missing:
                self._add_error(call, "unknown_type", explain_missing_types(missing), meter)
            if has_any_type(mdms_request, missing):
                call.meters_served += 1
                call.answers.append((mdms_request, outcome))

    async def _send_controls(self, call: _Call) -> None:
        """Submit each control, and wait until they are stored. Their results go through the outbox."""
        controls = xml.find_all(call.root, "Payload/EndDeviceControls/EndDeviceControl")
        if not controls:
            raise InputError("the request has no EndDeviceControl", "put one in Payload/EndDeviceControls")
        self._directory.forget_serials()
        request_element = xml.find(call.root, "Request")
        now_s = self._clock.now_us // SECOND
        for control in controls:
            try:
                asked = read_control(control, request_element, self._codes, self._backend.zone, now_s)
                meters = [*self._named_devices(control, "EndDevices"), *self._group_members(control)]
                addresses = self._accept_meters(call, meters, asked.request, "EndDevices")
            except InputError as error:
                self._add_refusal(call, error)
                continue
            tracking_id = xml.text_at(control, "issuerTrackingID") or xml.text_at(control, "mRID") or None
            self._dispatcher.submit(addresses, asked.request, call.mdms_request(asked, tracking_id))
            call.meters_served += len(addresses)
        await self._dispatcher.committed()

    # The three ways to name meters

    def _named_by_id(self, request_element: Element | None) -> Iterator[_NamedMeter]:
        for id_element in xml.find_all(request_element, "ID"):
            yield _NamedMeter(xml.text_of(id_element), partial(self._find_by_id_element, id_element))

    def _find_by_id_element(self, id_element: Element) -> int:
        object_type = id_element.get("objectType") or "Meter"
        if object_type.lower() not in ("meter", "enddevice"):
            cause = f"this head-end finds no meter by {quoted(object_type)}"
            raise InputError(cause, "give a meter's id or serial")
        return self._directory.by_name(xml.text_of(id_element))

    def _named_devices(self, parent: Element, path: str) -> Iterator[_NamedMeter]:
        """Yield the devices at a path. A device's mRID is an endpoint's id, and its first name a serial."""
        for device in xml.find_all(parent, path):
            mrid = xml.text_at(device, "mRID")
            names = [xml.text_of(name) for name in xml.find_all(device, "Names/name")]
            serial, *other_names = names or [""]
            yield _NamedMeter(mrid or serial, partial(self._find_device, mrid, serial, other_names))

    def _find_device(self, mrid: str, serial: str, other_names: Sequence[str]) -> int:
        """Return a device's address, unless its names point to more than one meter."""
        address = self._directory.by_id(mrid) if mrid else self._directory.by_serial(serial)
        if serial and self._backend.device(address).serial.strip() not in ("", serial):
            cause = f"the meter of {format_endpoint(address)} is not {quoted(serial)}"
            raise InputError(cause, "give one of them")
        for name in (serial, *other_names):
            if name:
                self._directory.refuse_serial_of_other_meter(name, address)
        return address

    def _group_members(self, control: Element) -> Iterator[_NamedMeter]:
        names = [self._group_name(group) for group in xml.find_all(control, "EndDeviceGroups")]
        for name in dict.fromkeys(names):
            for address in self._backend.groups[name]:
                # There is nothing to look up, so the function just returns the address.
                yield _NamedMeter(format_endpoint(address), partial(int, address))

    def _group_name(self, group: Element) -> str:
        name = xml.text_at(group, "Names/name") or xml.text_at(group, "mRID")
        if name not in self._backend.groups:
            raise InputError(f"there is no group {quoted(name)}")
        for element in (*xml.find_all(group, "mRID"), *xml.find_all(group, "Names/name")):
            other = xml.text_of(element)
            if other != name and other in self._backend.groups:
                fix = "give each its own EndDeviceGroups"
                raise InputError(f"one group is named both {quoted(name)} and {quoted(other)}", fix)
        return name

    def _accept_meters(
        self, call: _Call, meters: Sequence[_NamedMeter], request: pb.Request, where_to_name: str
    ) -> list[int]:
        """Return the addresses that may be sent `request`. Each of the other meters gets an error."""
        if not meters:
            raise InputError("the request names no meter", f"list them in {where_to_name}")
        accepted = []
        for meter in meters:
            try:
                address = meter.find_address()
            except InputError as error:
                self._add_error(call, "unknown_meter", str(error), meter.name)
                continue
            try:
                self._backend.check(address, request)
            except InputError as error:
                self._add_error(call, "bad_request", str(error), meter.name)
                continue
            accepted.append(address)
        return accepted

    # Errors

    def _add_refusal(self, call: _Call, error: InputError) -> None:
        """Add the error for a whole message or a whole control."""
        key = "unknown_type" if isinstance(error, UnknownTypeError) else "bad_request"
        self._add_error(call, key, str(error))

    def _add_error(self, call: _Call, key: str, reason: str, meter: str | None = None) -> None:
        """Add an error to the Reply. `key` names its code in the mapping file."""
        call.errors.append(ReplyError(self._codes.errors[key].fill(), reason, meter))


def _recognise_call(root: Element) -> _Call:
    """Read a message's namespace and Header. Raises InputError unless they are those of a known request."""
    namespace = _REQUEST_NAMESPACE.fullmatch(xml.namespace_of(root))
    verb = xml.find(root, "Header/Verb")
    noun = xml.text_at(root, "Header/Noun")
    if namespace is None or verb is None or noun not in _VERBS or namespace["noun"] not in (None, noun):
        cause = f"{quoted(xml.name_of(root))} is not a request that this head-end takes"
        raise InputError(cause, f"send a Header with a Verb, and the Noun {READINGS} or {CONTROLS}")
    style = NamespaceStyle(
        message_lacks_www=not namespace["www"], common_lacks_www="//www." not in xml.namespace_of(verb)
    )
    correlation_id = xml.text_at(root, "Header/CorrelationID") or xml.text_at(root, "Header/MessageID")
    return _Call(root, noun, namespace["schema"], style, correlation_id or None)


def _check_verbs(call: _Call) -> None:
    """Refuse a verb that the noun does not take, in the Header or in the name of the message's element.

    CancelEndDeviceControls must not be run as the control that it cancels, whatever its Header says.
    """
    first_verb, *more_verbs = map(xml.text_of, xml.find_all(call.root, "Header/Verb"))
    verb_in_name = xml.name_of(call.root).removesuffix("RequestMessage").removesuffix(call.noun).lower()
    allowed = _VERBS[call.noun]
    for verb in (first_verb, verb_in_name or first_verb, *more_verbs):
        if verb not in allowed:
            raise InputError(f"{call.noun} does not take the verb {quoted(verb)}", f"use {allowed[0]}")


def _wants_async_reply(root: Element) -> bool:
    flag = xml.text_at(root, "Header/AsyncReplyFlag").lower()
    if flag not in ("", "false", "0", "true", "1"):
        raise InputError(f"AsyncReplyFlag is {quoted(flag)}", "give true or false")
    return flag in ("true", "1")


def _error_key(outcome: RequestOutcome, request: pb.Request) -> str:
    """Return the mapping's key for the error of a get that failed at one meter."""
    if outcome.status in UNCERTAIN_STATUSES:
        return "no_answer"
    if outcome.status != "REFUSED" or request.HasField("relay"):
        return "refused"
    if request.HasField("loadProfile") and "intervals" in outcome.reason:
        return "too_many_intervals"
    return "unknown_type"
