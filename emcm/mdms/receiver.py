"""A stand-in for an MDMS: it takes what a head-end publishes, and says what each message holds."""

from collections.abc import Callable, Iterator
from typing import Any
from xml.etree.ElementTree import Element

from emcm.formats.values import quoted
from emcm.kernel.clock import system_time_us
from emcm.kernel.errors import InputError
from emcm.mdms.cim import messages as cim
from emcm.mdms.markup import content, each, first, leaf, name_of, node, text
from emcm.mdms.multispeak import messages as multispeak
from emcm.mdms.outbox import MessageIds
from emcm.mdms.soap import Envelope, SoapMessage
from emcm.protocols.quantities import GOOD

_CIM = {f"Created{noun}": noun for noun in (cim.READINGS, cim.EVENTS)}
_MULTISPEAK = ("ReadingChangedNotification", "CDStateChangedNotification", "ODEventNotification")
_IDS_KEPT = 100_000

Item = dict[str, Any]


class MdmsReceiver:
    def __init__(self, show: Callable[[Item], None]) -> None:
        self._show, self._ids = show, MessageIds(0)
        self._seen: dict[str, None] = {}

    async def answer(self, envelope: Envelope) -> SoapMessage:
        name, now_us = name_of(envelope.body), system_time_us()
        if name not in _CIM and name not in _MULTISPEAK:
            raise InputError(f"{quoted(name)} is not a message that a head-end publishes")
        summary = summarise(envelope)
        self._show(summary | {"repeat": summary.get("id") in self._seen})
        self._remember(summary.get("id"))
        if name in _MULTISPEAK:
            return multispeak.message(f"{name}Response", (), now_us, self._ids.take())
        head = cim.header("reply", noun := _CIM[name], now_us, self._ids.take(), summary.get("id"))
        reply = node("w:Reply", leaf("m:Result", "OK"))
        return cim.message(f"{noun}ResponseMessage", f"{noun}Message", cim.NamespaceStyle(), head, reply)

    def _remember(self, id_: str | None) -> None:
        if id_ is not None:
            self._seen[id_] = None
        if len(self._seen) > _IDS_KEPT:
            self._seen = dict.fromkeys(list(self._seen)[_IDS_KEPT // 2 :])


def summarise(envelope: Envelope) -> Item:
    body, header = envelope.body, first(envelope.header, "MultiSpeakMsgHeader")
    meters = (body.find(f".//{{*}}{tag}") for tag in ("mRID", "deviceID", "outageDetectDeviceID", "meterNo"))
    return _given(
        message=name_of(body),
        id=text(body, "Header/MessageID") if header is None else header.get("MessageID"),
        correlation=text(body, "Header/CorrelationID") or text(body, "transactionID"),
        meter=next(filter(None, map(content, meters)), None),
        readings=list(_readings(body)),
        events=list(_events(body)),
    )


def _given(**fields: object) -> Item:
    return {key: value for key, value in fields.items() if value}


def _ref(element: Element, path: str) -> str | None:
    found = first(element, path)
    return None if found is None else found.get("ref")


def _readings(body: Element) -> Iterator[Item]:
    for meter in each(body, "Payload/MeterReadings/MeterReading"):
        holders = [
            (block, one) for block in each(meter, "IntervalBlocks") for one in each(block, "IntervalReadings")
        ]
        for holder, one in (*holders, *((one, one) for one in each(meter, "Readings"))):
            codes = [quality.get("ref", "") for quality in each(one, "ReadingQualities/ReadingQualityType")]
            yield _given(
                time=text(one, "timeStamp"),
                type=_ref(holder, "ReadingType"),
                value=text(one, "value"),
                quality=" ".join(code for code in codes if code != GOOD),
            )
    for one in each(body, "changedMeterReads/meterRead/readingValues/readingValue"):
        items = each(one, "extensionsList/extensionsItem")
        extensions = {text(item, "extName"): text(item, "extValue") for item in items}
        yield _given(
            time=text(one, "dateTime"),
            type=text(one, "name"),
            value=text(one, "value"),
            quality=extensions.get("quality"),
        )


def _events(body: Element) -> Iterator[Item]:
    for path in ("EndDeviceEvents/EndDeviceEvent", "MeterReadings/MeterReading/EndDeviceEvents"):
        for one in each(body, f"Payload/{path}"):
            kind = _ref(one, "EndDeviceEventType")
            yield _given(time=text(one, "createdDateTime"), type=kind, reason=text(one, "reason"))
    for one in each(body, "ODEvents/outageDetectionEvent"):
        yield _given(time=text(one, "eventTime"), type=text(one, "outageEventType"))
    for one in each(body, "changedMeterReads/meterRead"):
        if error := one.get("errorString"):
            yield _given(type="error", reason=error)
    if state := text(body, "stateChange"):
        yield _given(type=state, reason=text(body, "errorString"))
