"""What a CIM request asks for."""

from collections.abc import Sequence
from datetime import tzinfo
from typing import NamedTuple
from xml.etree.ElementTree import Element

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.mdms.codes import CimCodes, find
from emcm.mdms.markup import each, first, text
from emcm.mdms.requests import PING, READ, RELAY_STATE, control_request
from emcm.mdms.shapes import FILLED_TEXT, IGNORED, TEXT, AllowedContent, holding, repeated
from emcm.mdms.times import later, seconds_at
from emcm.protocols.metering import TIMED
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import METRICS

_SETS = 4
_METRIC_OF = {metric.name + phase: metric.name for metric in METRICS for phase in metric.phases}

_NAMED = holding("status", mRID=TEXT, Names=repeated(holding("NameType", name=TEXT)))
_GET = holding(
    Header=AllowedContent(None),
    Request=holding(
        StartTime=FILLED_TEXT,
        EndTime=FILLED_TEXT,
        Option=repeated(holding(name=TEXT, value=TEXT)),
        ID=repeated(TEXT),
    ),
    Payload=holding("Format", MeterReadings=holding(MeterReading=repeated(holding(Meter=repeated(_NAMED))))),
)
# The schema demands one of the Pan elements, which are for devices in the home.
_CONTROL = holding(
    "drProgramLevel drProgramMandatory issuerID priceSignal reason PanDemandResponse PanDisplay PanPricing",
    mRID=TEXT,
    issuerTrackingID=TEXT,
    EndDeviceControlType=AllowedContent(None),
    EndDeviceGroups=repeated(_NAMED),
    EndDevices=repeated(_NAMED),
    primaryDeviceTiming=holding(
        duration=FILLED_TEXT,
        durationIndefinite=TEXT,
        randomisation=TEXT,
        interval=holding(start=FILLED_TEXT, end=FILLED_TEXT),
    ),
)
_CONTROLS = holding(
    Header=AllowedContent(None),
    Request=holding(StartTime=FILLED_TEXT, EndTime=FILLED_TEXT),
    Payload=holding(
        "Format", EndDeviceControls=holding(EndDeviceControl=repeated(_CONTROL), EndDeviceControlType=IGNORED)
    ),
)
# By the message's noun.
SHAPES = {"MeterReadings": _GET, "EndDeviceControls": _CONTROLS}


class UnknownTypeError(InputError):
    pass


class CimRequest(NamedTuple):
    request: pb.Request
    name: str = READ
    number: int = 0
    types: Sequence[str] = ()


def read_get(request: Element | None, codes: CimCodes, zone: tzinfo | None, now_s: int) -> CimRequest:
    types = []
    for option in each(request, "Option"):
        if text(option, "name").lower() != "readingtype":
            raise InputError(f"there is no option {quoted(text(option, 'name'))}", "use ReadingType")
        types.append(text(option, "value"))
    start_s, end_s = seconds_at(request, "StartTime", zone), seconds_at(request, "EndTime", zone)
    if start_s is not None:
        return _load_profile(types, codes, start_s, now_s if end_s is None else end_s)
    if end_s is not None:
        raise InputError("the range has an EndTime and no StartTime", "add one")
    if len(types) == 1 and (status := codes.control(types[0])) and status[0] in (PING, RELAY_STATE):
        return CimRequest(control_request(*status), *status, types)
    if any(
        _picks(codes, "power_quality", each) is not None or find(codes.metrics.items(), each)
        for each in types
    ):
        return _power_quality(types, codes)
    found = [_known(find(codes.registers.items(), each), each, "a billing read") for each in types]
    billing = pb.BillingReq(quantities=dict.fromkeys(name for name, _ in found))
    return CimRequest(
        pb.Request(billing=billing), types=[codes.registers[name].fill(tier) for name, tier in found]
    )


def _picks(codes: CimCodes, read: str, given: str) -> int | None:
    return codes.reads[read].match(given) if read in codes.reads else None


def _known(found: tuple[str, int] | None, given: str, read: str) -> tuple[str, int]:
    if found is None:
        raise UnknownTypeError(f"{quoted(given)} is not a reading type of {read}", "see the mapping file")
    return found


def _load_profile(types: Sequence[str], codes: CimCodes, after_s: int, until_s: int) -> CimRequest:
    sets, channels = set(), []
    for given in types:
        if (number := _picks(codes, "load_profile", given)) is None:
            name, period = _known(find(codes.intervals.items(), given), given, "a read with a time range")
            channels.append(codes.intervals[name].fill(period))
        elif number > _SETS:
            raise UnknownTypeError(f"there is no load profile set {number}", f"use 1 to {_SETS}")
        else:
            sets.add(number or 1)
    if len(sets) > 1:
        raise InputError("a get reads one load profile set", "send one for each")
    read = pb.LoadProfileReq(set=max(sets, default=1), after=after_s, until=until_s)
    return CimRequest(pb.Request(loadProfile=read), types=channels)


def _power_quality(types: Sequence[str], codes: CimCodes) -> CimRequest:
    single = [each for each in types if _picks(codes, "power_quality", each) is None]
    names = [_known(find(codes.metrics.items(), each), each, "a power quality read")[0] for each in single]
    phasors = any(_METRIC_OF[name].endswith("_angle") for name in names)
    chosen = [codes.metrics[name].fill() for name in names] if len(single) == len(types) else []
    return CimRequest(pb.Request(powerQuality=pb.PowerQualityReq(phasors=phasors)), types=chosen)


def read_control(
    control: Element, around: Element | None, codes: CimCodes, zone: tzinfo | None, now_s: int
) -> CimRequest:
    """`around` is the message's Request, whose times hold for a control that has none."""
    kind = first(control, "EndDeviceControlType")
    code = "" if kind is None else kind.get("ref", "")
    if (found := codes.control(code)) is None:
        raise UnknownTypeError(f"{quoted(code)} is not a control type", "see the mapping file")
    request, timing = control_request(*found), first(control, "primaryDeviceTiming")
    if text(timing, "randomisation") not in ("", "none", "default"):
        raise InputError("this head-end does not randomise a control's times", "leave out randomisation")
    start_s = seconds_at(timing, "interval/start", zone) or seconds_at(around, "StartTime", zone)
    end_s = seconds_at(timing, "interval/end", zone) or seconds_at(around, "EndTime", zone)
    if end_s is None and (minutes := text(timing, "duration")):
        end_s = later(start_s or now_s, minutes, 60, "duration")
    # What has to run at once can do so if its start has passed.
    if start_s is not None and (start_s > now_s or request.WhichOneof("kind") in TIMED):
        request.start = start_s
    if end_s is not None:
        request.end = end_s
    return CimRequest(request, *found)
