"""Answers what is posted to /cim."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from xml.etree.ElementTree import Element

from emcm.formats.values import quoted
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint
from emcm.mdms.cim.messages import (
    COMMON,
    CONTROLS,
    READINGS,
    CimMessages,
    NamespaceStyle,
    header,
    lacking_reason,
    message,
    payload,
)
from emcm.mdms.cim.requests import SHAPES, CimRequest, UnknownTypeError, read_control, read_get
from emcm.mdms.codes import CimCodes
from emcm.mdms.dispatcher import Dispatcher
from emcm.mdms.markup import content, each, first, leaf, name_of, namespace_of, node, text
from emcm.mdms.outbox import CIM, MessageIds
from emcm.mdms.requests import IN_DOUBT, PING, MdmsRequest, RequestOutcome
from emcm.mdms.shapes import check_shape
from emcm.mdms.soap import Envelope, SoapMessage
from emcm.protocols.pb import metering_pb2 as pb

_NAMESPACE = re.compile(
    r"http://(www\.)?iec\.ch/TC57/2011/(schema/message|(MeterReadings|EndDeviceControls)Message)"
)
_VERBS = {READINGS: ("get",), CONTROLS: ("create", "execute")}
_ELSEWHERE = "ReplyAddress is not used: replies go to the address that the head-end is configured with"


@dataclass(slots=True)
class _Call:
    root: Element
    style: NamespaceStyle
    correlation: str | None
    served: int = 0
    errors: list[str] = field(default_factory=list)
    items: list[str] = field(default_factory=list)

    def errand(self, asked: CimRequest, tracking: str | None = None) -> MdmsRequest:
        return MdmsRequest(CIM, asked.name, asked.number, self.correlation, tracking, asked.types, self.style)


class CimService:
    def __init__(
        self, dispatcher: Dispatcher, wording: CimMessages, codes: CimCodes, ids: MessageIds
    ) -> None:
        self._dispatcher, self._wording, self._codes, self._ids = dispatcher, wording, codes, ids
        self._backend, self._directory, self._clock = (
            dispatcher.backend,
            dispatcher.directory,
            dispatcher.clock,
        )

    async def answer(self, envelope: Envelope) -> SoapMessage:
        root = envelope.body
        space, verb, noun = (
            _NAMESPACE.fullmatch(namespace_of(root)),
            first(root, "Header/Verb"),
            text(root, "Header/Noun"),
        )
        if space is None or verb is None or noun not in _VERBS or space[3] not in (None, noun):
            cause = f"{quoted(name_of(root))} is not a request that this head-end takes"
            raise InputError(cause, f"send a Header with a Verb, and the Noun {READINGS} or {CONTROLS}")
        correlation = text(root, "Header/CorrelationID") or text(root, "Header/MessageID") or None
        call = _Call(root, NamespaceStyle(not space[1], "//www." not in namespace_of(verb)), correlation)
        try:
            for each_verb in each(root, "Header/Verb"):
                _check_verb(content(each_verb), noun, name_of(root))
            check_shape(root, SHAPES[noun])
            await (self._get(call) if noun == READINGS else self._control(call))
        except InputError as error:
            self._refuse(call, error)
        result = "FAILED" if not call.served else "PARTIAL" if call.errors else "OK"
        comment = _ELSEWHERE if text(root, "Header/ReplyAddress") else None
        parts = (
            header("reply", noun, self._clock.now_us, self._ids.take(), correlation, comment),
            node("w:Reply", leaf("m:Result", result), *call.errors),
            payload(noun, *call.items) if call.items else "",
        )
        element = "ResponseMessage" if space[2] == COMMON else f"{noun}ResponseMessage"
        return message(element, space[2], call.style, *parts)

    async def _get(self, call: _Call) -> None:
        request = first(call.root, "Request")
        asked = read_get(request, self._codes, self._backend.zone, self._clock.now_us // SECOND)
        later = _wants_reply_later(call.root)
        if later and CIM not in self._dispatcher.channels:
            raise InputError("there is nowhere to send the reply", "set deliver_to, or clear AsyncReplyFlag")
        names = [(content(id_), partial(self._find_by_request_id, id_)) for id_ in each(request, "ID")]
        devices = self._devices(each(call.root, "Payload/MeterReadings/MeterReading/Meter"))
        addresses = self._accept(call, [*names, *devices], asked.request, "Request/ID")
        errand = call.errand(asked)
        if later:
            self._dispatcher.promise(addresses, asked.request, errand)
            call.served = len(addresses)
            await self._dispatcher.committed()
            return
        for outcome in await self._dispatcher.ask(addresses, asked.request):
            meter = format_endpoint(outcome.endpoint)
            # Silence is an answer to a ping.
            if not outcome.ok and asked.name != PING:
                self._error(call, _error_of(outcome, asked.request), outcome.explanation, meter)
                continue
            lacking = self._wording.lacking_types(errand, outcome)
            if lacking:
                self._error(call, "unknown_type", lacking_reason(lacking), meter)
            if not lacking or set(lacking) != set(errand.types):
                call.served += 1
                call.items.append(self._wording.answer(errand, outcome))

    async def _control(self, call: _Call) -> None:
        controls = list(each(call.root, "Payload/EndDeviceControls/EndDeviceControl"))
        if not controls:
            raise InputError("the request has no EndDeviceControl", "put one in Payload/EndDeviceControls")
        self._directory.forget_serials()
        around, now_s = first(call.root, "Request"), self._clock.now_us // SECOND
        for control in controls:
            try:
                asked = read_control(control, around, self._codes, self._backend.zone, now_s)
                names = [*self._devices(each(control, "EndDevices")), *self._groups(control)]
                addresses = self._accept(call, names, asked.request, "EndDevices")
            except InputError as error:
                self._refuse(call, error)
                continue
            tracking = text(control, "issuerTrackingID") or text(control, "mRID") or None
            self._dispatcher.promise(addresses, asked.request, call.errand(asked, tracking))
            call.served += len(addresses)
        await self._dispatcher.committed()

    def _find_by_request_id(self, id_: Element) -> int:
        if (kind := id_.get("objectType") or "Meter").lower() not in ("meter", "enddevice"):
            raise InputError(f"this head-end finds no meter by {quoted(kind)}", "give a meter's id or serial")
        return self._directory.by_name(content(id_))

    def _devices(self, devices: Iterator[Element]) -> Iterator[tuple[str, Callable[[], int]]]:
        for device in devices:
            id_, names = text(device, "mRID"), [content(name) for name in each(device, "Names/name")]
            serial, *other_names = names or [""]
            yield id_ or serial, partial(self._find_device, id_, serial, other_names)

    def _find_device(self, id_: str, serial: str, other_names: Sequence[str]) -> int:
        address = self._directory.by_id(id_) if id_ else self._directory.by_serial(serial)
        if serial and self._backend.device(address).serial.strip() not in ("", serial):
            raise InputError(
                f"the meter of {format_endpoint(address)} is not {quoted(serial)}", "give one of them"
            )
        for name in filter(None, [serial, *other_names]):
            self._directory.check_names_no_other(name, address)
        return address

    def _groups(self, control: Element) -> Iterator[tuple[str, Callable[[], int]]]:
        for name in dict.fromkeys(map(self._group_name, each(control, "EndDeviceGroups"))):
            yield from (
                (format_endpoint(member), partial(int, member)) for member in self._backend.groups[name]
            )

    def _group_name(self, group: Element) -> str:
        name = text(group, "Names/name") or text(group, "mRID")
        if name not in self._backend.groups:
            raise InputError(f"there is no group {quoted(name)}")
        for other in map(content, [*each(group, "mRID"), *each(group, "Names/name")]):
            if other != name and other in self._backend.groups:
                fix = "give each its own EndDeviceGroups"
                raise InputError(f"one group is named both {quoted(name)} and {quoted(other)}", fix)
        return name

    def _accept(
        self, call: _Call, names: Sequence[tuple[str, Callable[[], int]]], request: pb.Request, where: str
    ) -> list[int]:
        """The endpoints that may be sent `request`. Each of the others gets an error."""
        if not names:
            raise InputError("the request names no meter", f"list them in {where}")
        accepted = []
        for name, find in names:
            kind = "unknown_meter"
            try:
                address, kind = find(), "bad_request"
                self._backend.check(address, request)
                accepted.append(address)
            except InputError as error:
                self._error(call, kind, str(error), name)
        return accepted

    def _refuse(self, call: _Call, error: InputError) -> None:
        self._error(
            call, "unknown_type" if isinstance(error, UnknownTypeError) else "bad_request", str(error)
        )

    def _error(self, call: _Call, kind: str, reason: str, meter: str | None = None) -> None:
        about = (
            "" if meter is None else node("m:object", leaf("m:mRID", meter), leaf("m:objectType", "Meter"))
        )
        code, level = leaf("m:code", self._codes.errors[kind].fill()), leaf("m:level", "FATAL")
        call.errors.append(node("m:Error", code, level, leaf("m:reason", reason), about))


def _check_verb(verb: str, noun: str, element: str) -> None:
    """The element names a verb too. A cancellation must not be run as the control that it cancels."""
    named = element.removesuffix("RequestMessage").removesuffix(noun).lower()
    for each_verb in (verb, named or verb):
        if each_verb not in _VERBS[noun]:
            raise InputError(f"{noun} does not take the verb {quoted(each_verb)}", f"use {_VERBS[noun][0]}")


def _wants_reply_later(root: Element) -> bool:
    flag = text(root, "Header/AsyncReplyFlag").lower()
    if flag not in ("", "false", "0", "true", "1"):
        raise InputError(f"AsyncReplyFlag is {quoted(flag)}", "give true or false")
    return flag in ("true", "1")


def _error_of(outcome: RequestOutcome, request: pb.Request) -> str:
    if outcome.status in IN_DOUBT:
        return "no_answer"
    if outcome.status == "REFUSED" and request.HasField("loadProfile"):
        return "too_many_intervals" if "intervals" in outcome.reason else "unknown_type"
    return "unknown_type" if outcome.status == "REFUSED" and not request.HasField("relay") else "refused"
