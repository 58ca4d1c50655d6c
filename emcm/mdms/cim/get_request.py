"""Reading what a get of MeterReadings asks for. `meter_names` finds out which meters it names.

A get has two forms, which mean the same and may be combined:

| To give          | The Request's own children     | The standard's GetMeterReadings, in the Request     |
| ---------------- | ------------------------------ | --------------------------------------------------- |
| a time range     | StartTime and EndTime          | TimeSchedule/scheduleInterval or Reading/timePeriod |
| a reading type   | an Option called ReadingType   | ReadingType                                         |
| a status request | an Option called ReadingType   | EndDeviceEvents/category                            |

`read_get` makes one `Get` of either, and `meter_requests` turns that into the controller's requests.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

from emcm.formats import xml
from emcm.formats.values import quoted
from emcm.formats.xml import Element
from emcm.kernel.errors import InputError, suggest
from emcm.mdms.allowed_content import FILLED_TEXT, TEXT, UNCHECKED, repeated, with_children
from emcm.mdms.cim.meter_names import NAMED_OBJECT
from emcm.mdms.cim.reading_types import LOAD_PROFILE, POWER_QUALITY
from emcm.mdms.cim.requests import CimRequest, UnknownTypeError
from emcm.mdms.codes import CimCodes, CodeMatch, ReadingType, is_code
from emcm.mdms.requests import READ, control_request
from emcm.mdms.times import read_limit_s
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import METRICS

_LOAD_PROFILE_SETS = 4
_METRIC_WITHOUT_PHASE = {metric.name + phase: metric.name for metric in METRICS for phase in metric.phases}
_OPTIONS = ("ReadingType", "Source")
_SOURCES = ("meter", "stored")
# The children of GetMeterReadings that give a time range, and the child of each that has the times.
_RANGE_ELEMENTS = {"TimeSchedule": "scheduleInterval", "Reading": "timePeriod"}

_START_AND_END = with_children(start=FILLED_TEXT, end=FILLED_TEXT)
GET_MESSAGE = with_children(
    Header=UNCHECKED,
    Request=with_children(
        StartTime=FILLED_TEXT,
        EndTime=FILLED_TEXT,
        Option=repeated(with_children(name=TEXT, value=TEXT)),
        ID=repeated(TEXT),
        GetMeterReadings=with_children(
            EndDevice=repeated(NAMED_OBJECT),
            EndDeviceGroup=repeated(NAMED_OBJECT),
            TimeSchedule=repeated(with_children(scheduleInterval=_START_AND_END)),
            Reading=repeated(with_children(timePeriod=_START_AND_END)),
            ReadingType=repeated(NAMED_OBJECT),
            EndDeviceEvents=repeated(with_children(category=FILLED_TEXT)),
        ),
    ),
    Payload=with_children(
        ignoring="Format",
        MeterReadings=with_children(MeterReading=repeated(with_children(Meter=repeated(NAMED_OBJECT)))),
    ),
)


class TimeRange(NamedTuple):
    start_s: int
    end_s: int


@dataclass(frozen=True, slots=True)
class Get:
    """What a get asks for. With no status request and no types, it asks for every register or channel."""

    is_stored: bool  # whether the controller's own readings answer it, and not the meters
    time_range: TimeRange | None
    status: CodeMatch | None = None  # a ping or a relay's state, which comes with no types
    status_code: str = ""
    registers: Sequence[ReadingType] = ()
    metrics: Sequence[ReadingType] = ()  # of power quality; one may stand for all
    intervals: Sequence[ReadingType] = ()  # single channels, or else the whole set
    set_number: int = 1

    @property
    def reading_types(self) -> list[str]:
        return _codes_of([*self.registers, *self.metrics, *self.intervals])


def read_get(request: Element | None, codes: CimCodes, zone: tzinfo | None, now_s: int) -> Get:
    """Return what the Request element of a get asks for. Raises InputError."""
    standard = xml.find(request, "GetMeterReadings")
    options = _read_options(request)
    is_stored = _asks_for_stored(options["Source"])
    time_range = _read_range(request, standard, zone, now_s)
    texts = [
        *options["ReadingType"],
        *(_read_reading_type(each) for each in _children(standard, "ReadingType")),
        *(_read_category(each, codes) for each in _children(standard, "EndDeviceEvents")),
    ]
    statuses = {codes.status_request(text) for text in texts}
    if statuses - {None}:
        if len(statuses) > 1 or time_range or is_stored:
            cause = "a status request can't go with another type, a time range or stored readings"
            raise UnknownTypeError(cause, "give it a get of its own")
        return Get(is_stored, time_range, statuses.pop(), texts[0])
    return _get_of_readings([_look_up(text, codes) for text in texts], time_range, is_stored=is_stored)


# The elements


def _children(parent: Element | None, name: str) -> list[Element]:
    return [each for each in xml.find_all(parent, name) if not xml.is_nil(each)]


def _read_options(request: Element | None) -> dict[str, list[str]]:
    """Return the values that are given for each of the options."""
    values: dict[str, list[str]] = {name: [] for name in _OPTIONS}
    for option in xml.find_all(request, "Option"):
        given = xml.text_at(option, "name")
        name = next((each for each in _OPTIONS if each.lower() == given.lower()), None)
        if name is None:
            raise InputError(f"there is no option {quoted(given)}", "use ReadingType or Source")
        values[name].append(xml.text_at(option, "value"))
    return values


def _asks_for_stored(sources: Sequence[str]) -> bool:
    if len(sources) > 1:
        raise InputError("the option Source is given more than once", "give one")
    source = sources[0].lower() if sources else "meter"
    if source not in _SOURCES:
        raise InputError(f"there is no source {quoted(source)}", suggest(source, _SOURCES))
    return source == "stored"


def _read_range(
    request: Element | None, standard: Element | None, zone: tzinfo | None, now_s: int
) -> TimeRange | None:
    """Return a get's time range, wherever it is given. One with no end reaches to now."""
    ranges = set()
    if xml.text_at(request, "StartTime") or xml.text_at(request, "EndTime"):
        ranges.add(_read_times(request, "StartTime", "EndTime", zone, now_s))
    for name, child in _RANGE_ELEMENTS.items():
        for element in _children(standard, name):
            ranges.add(_read_times(element, f"{child}/start", f"{child}/end", zone, now_s))
    if len(ranges) > 1:
        raise InputError("the get has more than one time range", "send a get for each")
    return ranges.pop() if ranges else None


def _read_times(parent: Element | None, start: str, end: str, zone: tzinfo | None, now_s: int) -> TimeRange:
    """Return the range whose times are at the paths `start` and `end`."""
    start_s = read_limit_s(parent, start, zone, if_unlimited=0)
    end_s = read_limit_s(parent, end, zone, if_unlimited=now_s)
    if start_s is None:
        raise InputError(f"the range has no {start}", "add one")
    time_range = TimeRange(start_s, now_s if end_s is None else end_s)
    if time_range.end_s <= start_s:
        raise InputError("the range is empty", "give a start that is before the end")
    return time_range


def _read_reading_type(element: Element) -> str:
    """Return the code of a ReadingType element. Beside it, that may have a name or an id that is no code."""
    names = [xml.text_of(each) for path in ("mRID", "Names/name") for each in xml.find_all(element, path)]
    given_codes = list(dict.fromkeys(filter(is_code, names)))
    if len(given_codes) > 1:
        cause = f"one ReadingType is both {quoted(given_codes[0])} and {quoted(given_codes[1])}"
        raise InputError(cause, "give each its own ReadingType")
    found = next(filter(None, given_codes + names), None)
    if found is None:
        raise InputError("a ReadingType has no code", "put it in mRID or Names/name")
    return found


def _read_category(element: Element, codes: CimCodes) -> str:
    category = xml.text_at(element, "category")
    if not category:
        raise InputError("EndDeviceEvents has no category", "give the code of a ping or of a relay's state")
    if codes.status_request(category) is None:
        raise UnknownTypeError(f"{quoted(category)} is not a status request", "see the mapping file")
    return category


# The reading types


def _look_up(text: str, codes: CimCodes) -> ReadingType:
    found = codes.reading_type(text)
    if found is None:
        raise UnknownTypeError(f"{quoted(text)} is not a reading type", "see the mapping file")
    if found.name == POWER_QUALITY:
        return found._replace(code=codes.reads[POWER_QUALITY].fill())
    if found.name == LOAD_PROFILE:
        if found.number > _LOAD_PROFILE_SETS:
            cause = f"there is no load profile set {found.number}"
            raise UnknownTypeError(cause, f"use 1 to {_LOAD_PROFILE_SETS}")
        set_number = found.number or 1
        return found._replace(number=set_number, code=codes.reads[LOAD_PROFILE].fill(set_number))
    return found


def _get_of_readings(types: Sequence[ReadingType], time_range: TimeRange | None, *, is_stored: bool) -> Get:
    """Sort a get's types by the kind of read, and refuse those that don't go with its range."""
    registers = [each for each in types if each.section in ("registers", "tiers")]
    metrics = [each for each in types if each.section == "metrics" or each.name == POWER_QUALITY]
    channels = [each for each in types if each.section == "intervals"]
    sets = list({each for each in types if each.name == LOAD_PROFILE})
    if len(sets) > 1:
        raise InputError("a get reads one load profile set", "send one for each")
    intervals = channels or sets
    if intervals and time_range is None:
        cause = f"{quoted(intervals[0].code)} is not a reading type of a read with no time range"
        raise UnknownTypeError(cause, "add a start")
    present_values = registers + metrics
    if present_values and time_range is not None and not is_stored:
        cause = f"{quoted(present_values[0].code)} is not a reading type of a read with a time range"
        raise UnknownTypeError(cause, "leave out the range, or set the option Source to stored")
    set_number = sets[0].number if sets else 1
    return Get(
        is_stored,
        time_range,
        registers=registers,
        metrics=metrics,
        intervals=intervals,
        set_number=set_number,
    )


def _codes_of(types: Sequence[ReadingType]) -> list[str]:
    return list(dict.fromkeys(each.code for each in types))


# The controller's requests


def meter_requests(get: Get) -> list[CimRequest]:
    """Return what each meter is sent for a get: two requests if it mixes registers and power quality."""
    if get.status is not None:
        name, number = get.status
        return [CimRequest(control_request(name, number), name, number, [get.status_code])]
    if get.time_range is not None:
        read = pb.LoadProfileReq(set=get.set_number, after=get.time_range.start_s, until=get.time_range.end_s)
        return [CimRequest(pb.Request(loadProfile=read), READ, get.set_number, get.reading_types)]
    requests = []
    if get.registers or not get.metrics:
        billing = pb.BillingReq(quantities=dict.fromkeys(each.name for each in get.registers))
        requests.append(CimRequest(pb.Request(billing=billing), reading_types=_codes_of(get.registers)))
    if get.metrics:
        needs_phasors = any(
            _METRIC_WITHOUT_PHASE.get(each.name, "").endswith("_angle") for each in get.metrics
        )
        quality = pb.PowerQualityReq(phasors=needs_phasors)
        requests.append(CimRequest(pb.Request(powerQuality=quality), reading_types=_codes_of(get.metrics)))
    return requests
