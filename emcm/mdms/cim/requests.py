"""Reading what a CIM get or control asks of meters. `service` finds out which meters it names."""

from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import NamedTuple

from emcm.formats import xml
from emcm.formats.values import quoted
from emcm.formats.xml import Element
from emcm.kernel.errors import InputError
from emcm.mdms.allowed_content import FILLED_TEXT, IGNORED, TEXT, UNCHECKED, repeated, with_children
from emcm.mdms.cim.builder import CONTROLS, READINGS
from emcm.mdms.codes import CimCode, CimCodes, CodeMatch, find_code
from emcm.mdms.requests import PING, READ, RELAY_STATE, control_request
from emcm.mdms.times import add_duration, read_time_s
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import METRICS
from emcm.protocols.requests import kind_of

_LOAD_PROFILE_SETS = 4
_METRIC_WITHOUT_PHASE = {metric.name + phase: metric.name for metric in METRICS for phase in metric.phases}

# A meter or a group.
_NAMED_OBJECT = with_children(
    ignoring="status", mRID=TEXT, Names=repeated(with_children(ignoring="NameType", name=TEXT))
)
_GET_MESSAGE = with_children(
    Header=UNCHECKED,
    Request=with_children(
        StartTime=FILLED_TEXT,
        EndTime=FILLED_TEXT,
        Option=repeated(with_children(name=TEXT, value=TEXT)),
        ID=repeated(TEXT),
    ),
    Payload=with_children(
        ignoring="Format",
        MeterReadings=with_children(MeterReading=repeated(with_children(Meter=repeated(_NAMED_OBJECT)))),
    ),
)
_CONTROL = with_children(
    # The schema demands one of the Pan elements, which are for devices in the home.
    ignoring="drProgramLevel drProgramMandatory issuerID priceSignal reason"
    " PanDemandResponse PanDisplay PanPricing",
    mRID=TEXT,
    issuerTrackingID=TEXT,
    EndDeviceControlType=UNCHECKED,
    EndDeviceGroups=repeated(_NAMED_OBJECT),
    EndDevices=repeated(_NAMED_OBJECT),
    primaryDeviceTiming=with_children(
        duration=FILLED_TEXT,
        durationIndefinite=TEXT,
        randomisation=TEXT,
        interval=with_children(start=FILLED_TEXT, end=FILLED_TEXT),
    ),
)
_CONTROLS_MESSAGE = with_children(
    Header=UNCHECKED,
    Request=with_children(StartTime=FILLED_TEXT, EndTime=FILLED_TEXT),
    Payload=with_children(
        ignoring="Format",
        EndDeviceControls=with_children(EndDeviceControl=repeated(_CONTROL), EndDeviceControlType=IGNORED),
    ),
)
# What a message may hold, by its noun.
ALLOWED_CONTENT = {READINGS: _GET_MESSAGE, CONTROLS: _CONTROLS_MESSAGE}


class UnknownTypeError(InputError):
    """A request has a reading type or a control type that the head end can't act on."""


class CimRequest(NamedTuple):
    """What a get or a control asks: the controller's request, and the `MdmsRequest` fields of these names."""

    request: pb.Request
    name: str = READ
    number: int = 0
    reading_types: Sequence[str] = ()


def read_get(request: Element | None, codes: CimCodes, zone: tzinfo | None, now_s: int) -> CimRequest:
    """Return what the Request element of a get asks for. Raises InputError.

    A time range makes it a read of the load profile. Otherwise its reading types choose between a ping, the
    relays' state, power quality and a billing read.
    """
    reading_types = _read_reading_types(request)
    start_s = read_time_s(request, "StartTime", zone)
    end_s = read_time_s(request, "EndTime", zone)
    if start_s is not None:
        return _load_profile_read(reading_types, codes, start_s, now_s if end_s is None else end_s)
    if end_s is not None:
        raise InputError("the range has an EndTime and no StartTime", "add one")
    control = codes.status_request(reading_types[0]) if len(reading_types) == 1 else None
    if control is not None and control.name in (PING, RELAY_STATE):
        status_request = control_request(control.name, control.number)
        return CimRequest(status_request, control.name, control.number, reading_types)
    if any(_is_power_quality(codes, each) for each in reading_types):
        return _power_quality_read(reading_types, codes)
    return _billing_read(reading_types, codes)


def _read_reading_types(request: Element | None) -> list[str]:
    reading_types = []
    for option in xml.find_all(request, "Option"):
        name = xml.text_at(option, "name")
        if name.lower() != "readingtype":
            raise InputError(f"there is no option {quoted(name)}", "use ReadingType")
        reading_types.append(xml.text_at(option, "value"))
    return reading_types


def _match_whole_read(codes: CimCodes, read: str, reading_type: str) -> int | None:
    """Match a type, as `CimCode.match` does, against the code for a whole read such as `load_profile`."""
    return codes.reads[read].match(reading_type) if read in codes.reads else None


def _is_power_quality(codes: CimCodes, reading_type: str) -> bool:
    if _match_whole_read(codes, "power_quality", reading_type) is not None:
        return True
    return find_code(codes.metrics.items(), reading_type) is not None


def _find_quantity(section: Mapping[str, CimCode], reading_type: str, kind_of_read: str) -> CodeMatch:
    found = find_code(section.items(), reading_type)
    if found is None:
        cause = f"{quoted(reading_type)} is not a reading type of {kind_of_read}"
        raise UnknownTypeError(cause, "see the mapping file")
    return found


def _billing_read(reading_types: Sequence[str], codes: CimCodes) -> CimRequest:
    registers = [_find_quantity(codes.registers, each, "a billing read") for each in reading_types]
    read = pb.BillingReq(quantities=dict.fromkeys(register.name for register in registers))
    wanted = [codes.registers[quantity].fill(tier) for quantity, tier in registers]
    return CimRequest(pb.Request(billing=read), reading_types=wanted)


def _load_profile_read(
    reading_types: Sequence[str], codes: CimCodes, after_s: int, until_s: int
) -> CimRequest:
    """Return a read of one load profile set. Each reading type names the set, or a channel that is wanted."""
    set_numbers = set()
    channels = []
    for reading_type in reading_types:
        set_number = _match_whole_read(codes, "load_profile", reading_type)
        if set_number is None:
            quantity, period = _find_quantity(codes.intervals, reading_type, "a read with a time range")
            channels.append(codes.intervals[quantity].fill(period))
        elif set_number > _LOAD_PROFILE_SETS:
            cause = f"there is no load profile set {set_number}"
            raise UnknownTypeError(cause, f"use 1 to {_LOAD_PROFILE_SETS}")
        else:
            set_numbers.add(set_number or 1)
    if len(set_numbers) > 1:
        raise InputError("a get reads one load profile set", "send one for each")
    read = pb.LoadProfileReq(set=max(set_numbers, default=1), after=after_s, until=until_s)
    return CimRequest(pb.Request(loadProfile=read), reading_types=channels)


def _power_quality_read(reading_types: Sequence[str], codes: CimCodes) -> CimRequest:
    metric_types = [each for each in reading_types if _match_whole_read(codes, "power_quality", each) is None]
    metrics = [_find_quantity(codes.metrics, each, "a power quality read").name for each in metric_types]
    needs_phasors = any(_METRIC_WITHOUT_PHASE[metric].endswith("_angle") for metric in metrics)
    wants_all = len(metric_types) < len(reading_types)
    wanted = [] if wants_all else [codes.metrics[metric].fill() for metric in metrics]
    return CimRequest(
        pb.Request(powerQuality=pb.PowerQualityReq(phasors=needs_phasors)), reading_types=wanted
    )


def read_control(
    control: Element, message_request: Element | None, codes: CimCodes, zone: tzinfo | None, now_s: int
) -> CimRequest:
    """Return what an EndDeviceControl asks for. Raises InputError.

    `message_request` is the message's Request element, whose times hold for a control that has none.
    """
    control_type = xml.find(control, "EndDeviceControlType")
    code = "" if control_type is None else control_type.get("ref", "")
    found = codes.control(code)
    if found is None:
        raise UnknownTypeError(f"{quoted(code)} is not a control type", "see the mapping file")
    request = control_request(found.name, found.number)
    timing = xml.find(control, "primaryDeviceTiming")
    if xml.text_at(timing, "randomisation") not in ("", "none", "default"):
        raise InputError("this head-end does not randomise a control's times", "leave out randomisation")
    start_s = read_time_s(timing, "interval/start", zone) or read_time_s(message_request, "StartTime", zone)
    end_s = read_time_s(timing, "interval/end", zone) or read_time_s(message_request, "EndTime", zone)
    if end_s is None and (minutes := xml.text_at(timing, "duration")):
        end_s = add_duration(start_s or now_s, minutes, 60, "duration")
    # A control that can't be scheduled runs at once if its start has passed. With a start that is still to
    # come, it is refused later, when the request is checked.
    can_be_scheduled = kind_of(request).is_scheduled
    if start_s is not None and (start_s > now_s or can_be_scheduled):
        request.start = start_s
    if end_s is not None:
        request.end = end_s
    return CimRequest(request, found.name, found.number)
