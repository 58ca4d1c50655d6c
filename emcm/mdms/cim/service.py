"""The service at /cim: it answers a get of MeterReadings, and takes EndDeviceControls.

A message that is not one of those gets a SOAP fault. Any other mistake gets an Error in the Reply. An error
about one meter or one control leaves the others to go ahead, and makes the result PARTIAL.
"""

import asyncio
import re
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from emcm.formats import xml
from emcm.formats.values import quoted
from emcm.formats.xml import Element
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint
from emcm.kernel.store import Journal
from emcm.mdms.allowed_content import check_content
from emcm.mdms.cim.builder import (
    COMMON_SCHEMA,
    CONTROLS,
    READINGS,
    CimMessageBuilder,
    NamespaceStyle,
    ReplyError,
)
from emcm.mdms.cim.get_request import GET_MESSAGE, meter_requests, read_get
from emcm.mdms.cim.messages import CimEncoder, ReadingsOfMeter, error_key, explain_missing_types, has_any_type
from emcm.mdms.cim.meter_names import MeterNames, NamedMeter
from emcm.mdms.cim.requests import CONTROLS_MESSAGE, CimRequest, UnknownTypeError, read_control
from emcm.mdms.cim.stored_get import StoredGet
from emcm.mdms.codes import CimCodes
from emcm.mdms.dispatcher import Dispatcher
from emcm.mdms.outbox import CIM, MessageIds
from emcm.mdms.requests import PING, READ, MdmsRequest, RequestOutcome
from emcm.mdms.soap import Envelope, SoapMessage, StreamedChildren

_REQUEST_NAMESPACE = re.compile(
    r"http://(?P<www>www\.)?iec\.ch/TC57/2011/"
    r"(?P<schema>schema/message|(?P<noun>MeterReadings|EndDeviceControls)Message)"
)
_VERBS = {READINGS: ("get",), CONTROLS: ("create", "execute")}
_ALLOWED_CONTENT = {READINGS: GET_MESSAGE, CONTROLS: CONTROLS_MESSAGE}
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
    meter_readings: AsyncIterator[Element] | None = None  # the Payload's, which are built as they are sent

    def mdms_request(self, asked: CimRequest, tracking_id: str | None = None) -> MdmsRequest:
        return MdmsRequest(
            CIM, asked.name, asked.number, self.correlation_id, tracking_id, asked.reading_types, self.style
        )

    @property
    def result(self) -> str:
        if not self.meters_served:
            return "FAILED"
        return "PARTIAL" if self.errors else "OK"


class CimService:
    """Answers the calls of an MDMS that speaks CIM."""

    def __init__(self, dispatcher: Dispatcher, encoder: CimEncoder, codes: CimCodes, ids: MessageIds) -> None:
        self._dispatcher = dispatcher
        self._backend = dispatcher.backend
        self._directory = dispatcher.directory
        self._names = MeterNames(dispatcher.backend, dispatcher.directory)
        self._clock = dispatcher.clock
        self._encoder = encoder
        self._codes = codes
        self._ids = ids

    async def answer(self, envelope: Envelope) -> SoapMessage:
        """Carry out a message, and return the response. Raises InputError if it is not a known request."""
        call = _recognise_call(envelope.body)
        try:
            _check_verbs(call)
            check_content(call.root, _ALLOWED_CONTENT[call.noun])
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
        response.add_reply(call.result, list(dict.fromkeys(call.errors)))
        if call.meter_readings is None:
            return response.finish()
        payload = response.add_payload(call.noun)
        return replace(response.finish(), streamed=StreamedChildren(payload, call.meter_readings))

    # Gets

    async def _get_readings(self, call: _Call) -> None:
        """Answer a get from the meters or from the store, in the response or else through the outbox."""
        request_element = xml.find(call.root, "Request")
        get = read_get(request_element, self._codes, self._backend.zone, self._clock.now_us // SECOND)
        is_async = _wants_async_reply(call.root)
        if is_async and CIM not in self._dispatcher.channels:
            raise InputError("there is nowhere to send the reply", "set deliver_to, or clear AsyncReplyFlag")
        requests = [] if get.is_stored else meter_requests(get)
        named = self._names.of_get(call.root)
        meters = self._accept_meters(call, named, requests, "Request/ID or GetMeterReadings/EndDevice")
        if get.is_stored:
            await self._get_stored(
                call, StoredGet(self._backend, self._codes, get), meters, is_async=is_async
            )
        elif is_async:
            for asked in requests:
                self._dispatcher.submit(list(meters), asked.request, call.mdms_request(asked))
            call.meters_served = len(meters)
            await self._dispatcher.committed()
        else:
            await self._read_meters(call, requests, list(meters))

    async def _read_meters(
        self, call: _Call, requests: Sequence[CimRequest], addresses: Sequence[int]
    ) -> None:
        """Send a get's requests, wait for the outcomes, and make one answer of each meter's."""
        sending = [self._dispatcher.send_and_wait(addresses, asked.request) for asked in requests]
        answers = []
        for of_meter in zip(*await asyncio.gather(*sending), strict=True):
            answered = [
                outcome
                for asked, outcome in zip(requests, of_meter, strict=True)
                if self._accept_outcome(call, asked, outcome)
            ]
            if answered:
                readings = [reading for outcome in answered for reading in outcome.readings]
                answers.append(replace(answered[0], readings=readings))
        if answers:
            all_types = [each for asked in requests for each in asked.reading_types]
            whole_get = call.mdms_request(requests[0]._replace(reading_types=all_types))
            call.meters_served = len(answers)
            call.meter_readings = self._encoder.stream_answers(whole_get, answers)

    def _accept_outcome(self, call: _Call, asked: CimRequest, outcome: RequestOutcome) -> bool:
        """Add the error in one meter's outcome, if it has one. Return whether there is an answer to send."""
        meter = format_endpoint(outcome.endpoint)
        request = call.mdms_request(asked)
        # A ping that fails is an answer, and not an error.
        if not outcome.ok and asked.name != PING:
            self._add_error(call, error_key(request, outcome), outcome.explanation, meter)
            return False
        missing = self._encoder.missing_types(request, outcome)
        if missing:
            self._add_error(call, "unknown_type", explain_missing_types(missing), meter)
        return has_any_type(request, missing)

    async def _get_stored(
        self, call: _Call, stored: StoredGet, meters: Mapping[int, str], *, is_async: bool
    ) -> None:
        """Answer from the controller's readings. Errors go in the Reply, even if the readings come later."""
        answering = {}
        for address, serial in meters.items():
            self._backend.check_up()
            has_answer, missing = await stored.check(address, serial)
            if missing or not has_answer:
                reason = f"there is no stored reading of {', '.join(missing) or 'this kind'}"
                self._add_error(call, "unknown_type", reason, format_endpoint(address))
            if has_answer:
                answering[address] = serial
        call.meters_served = len(answering)
        parts = stored.answer(answering)
        if is_async:
            await self._queue_stored(call, parts)
        elif answering:
            call.meter_readings = self._encoder.stream_readings(parts)

    async def _queue_stored(self, call: _Call, parts: AsyncIterator[ReadingsOfMeter]) -> None:
        """Put each part of a stored answer in the outbox, and wait until all are on the disk."""
        outbox = self._dispatcher.channels[CIM].outbox
        journal = Journal(self._backend.store)
        request = MdmsRequest(CIM, READ, correlation_id=call.correlation_id, namespace_style=call.style)
        async for part in parts:
            outbox.put(journal, part.endpoint, self._encoder.encode_reply(request, part))
            await journal.committed()
        await self._dispatcher.committed()

    # Controls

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
                named = self._names.of_control(control)
                addresses = list(self._accept_meters(call, named, [asked], "EndDevices"))
            except InputError as error:
                self._add_refusal(call, error)
                continue
            tracking_id = xml.text_at(control, "issuerTrackingID") or xml.text_at(control, "mRID") or None
            self._dispatcher.submit(addresses, asked.request, call.mdms_request(asked, tracking_id))
            call.meters_served += len(addresses)
        await self._dispatcher.committed()

    # Errors

    def _accept_meters(
        self, call: _Call, meters: Sequence[NamedMeter], requests: Sequence[CimRequest], where_to_name: str
    ) -> dict[int, str]:
        """Return the addresses that may be sent the requests, each with the serial number given for it.

        Each of the other meters gets an error.
        """
        if not meters:
            raise InputError("the request names no meter", f"list them in {where_to_name}")
        accepted = {}
        for meter in meters:
            try:
                address = meter.find_address()
            except InputError as error:
                self._add_error(call, "unknown_meter", str(error), meter.name)
                continue
            try:
                for asked in requests:
                    self._backend.check(address, asked.request)
            except InputError as error:
                self._add_error(call, "bad_request", str(error), meter.name)
                continue
            accepted[address] = meter.serial
        return accepted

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
