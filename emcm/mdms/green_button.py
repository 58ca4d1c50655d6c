"""Exporting intervals of energy as Green Button, the format in which utilities give customers their usage.

A Green Button file is an Atom feed. Each entry holds one resource of the Energy Services Provider Interface
(ESPI), and links to the others by their paths:

    UsagePoint                  an endpoint
      LocalTimeParameters       the time zone's rules for a year; shared between endpoints
      MeterReading              one quantity at one usual interval length
        ReadingType             its unit, direction and multiplier; shared between endpoints
        IntervalBlock           the intervals of one local day
"""

from calendar import monthrange
from collections.abc import AsyncIterable, Callable, Iterator, Mapping, Sequence
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import cache
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple, TextIO
from uuid import NAMESPACE_URL, uuid5

from emcm.controller.metering.scaling import INTERVAL, Reading
from emcm.formats import xml
from emcm.formats.values import quoted
from emcm.formats.xml import Element
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint, format_time, to_datetime
from emcm.protocols.quantities import GOOD

ESPI = "http://naesb.org/espi"
_ATOM = "http://www.w3.org/2005/Atom"
_ROOT = "/espi/1_1/resource"

# ESPI's numbers for Wh, varh and VAh, and for the directions of flow.
_UNITS = {"energy": 72, "reactive_energy": 73, "apparent_energy": 71}
_FLOWS = {"delivered": 1, "received": 19, "net": 4, "total": 20, "q1": 15, "q2": 16, "q3": 17, "q4": 18}
# The quantities that are exported.
_UNIT_AND_FLOW = {
    f"{energy}_{direction}": (unit, flow)
    for energy, unit in _UNITS.items()
    for direction, flow in _FLOWS.items()
}

# A reading's quality codes.
_DAYLIGHT_SAVING = "1.4.16"
_SKIPPED = "1.4.4"
_PARTIAL_OR_LONG = frozenset(("1.4.2", "1.4.3"))
_TRUSTED_QUALITIES = {GOOD, _DAYLIGHT_SAVING}
# ESPI's quality for an interval that has any other code.
_QUESTIONABLE = 10

_KILO = 3  # readings are in kWh, kvarh or kVAh
_INT48_LIMIT = 1 << 47
_NO_DST_RULE = "FFFFFFFF"
_DEFAULT_INTERVAL_S = 900

# ISO 4217's numbers for the currencies that ESPI names.
_CURRENCIES = {
    "AUD": 36, "CAD": 124, "CHF": 756, "CNY": 156, "DKK": 208, "EUR": 978, "GBP": 826,
    "INR": 356, "JPY": 392, "NOK": 578, "RUB": 643, "SEK": 752, "USD": 840,
}  # fmt: skip


def parse_currency(text: str) -> int:
    """Return the ISO 4217 number of a currency that is given by its letters, or by that number."""
    code = text.strip().upper()
    if code in _CURRENCIES:
        return _CURRENCIES[code]
    if code.isascii() and code.isdigit() and len(code) <= 3:
        return int(code)
    fix = f"give its ISO 4217 number, or one of {', '.join(_CURRENCIES)}"
    raise InputError(f"{quoted(text)} is not a currency that Green Button names", fix)


async def write_feed(
    out: TextIO, readings: AsyncIterable[Sequence[Reading]], zone: tzinfo = UTC, currency: int | None = None
) -> int:
    """Write a feed, and return its count of intervals. An item of `readings` is one endpoint's, by time.

    A feed has no costs. Some readers demand a `currency` in each ReadingType all the same.
    """
    with xml.streaming(out, "feed", _ATOM) as write_child:
        feed = _FeedWriter(write_child, zone, currency)
        async for of_endpoint in readings:
            intervals = [
                each
                for each in of_endpoint
                if each.kind == INTERVAL and each.quantity in _UNIT_AND_FLOW and each.duration_s
            ]
            if intervals:
                feed.write_endpoint(intervals)
        feed.finish()
    return feed.interval_count


class _FeedWriter:
    """Writes the children of a feed, one endpoint at a time."""

    def __init__(self, write_child: Callable[[Element], None], zone: tzinfo, currency: int | None) -> None:
        self.interval_count = 0
        self._write_child = write_child
        self._zone = zone
        self._currency = currency
        self._updated = format_time(0)  # the time of the current endpoint's newest interval
        self._shared_paths: set[str] = set()
        self._has_head = False

    def write_endpoint(self, intervals: Sequence[Reading]) -> None:
        """Write an endpoint's UsagePoint, and all that it links to."""
        newest = intervals[-1]
        self._updated = format_time(newest.time_us)
        if not self._has_head:
            self._write_head(batch=f"{newest.endpoint}/{newest.time_us}")
        year = to_datetime(newest.time_us).astimezone(self._zone).year
        zone_path = f"{_ROOT}/LocalTimeParameters/{year}"
        point_path = f"{_ROOT}/RetailCustomer/1/UsagePoint/{newest.endpoint}"
        serials = dict.fromkeys(each.meter_serial for each in intervals if each.meter_serial)
        title = f"{format_endpoint(newest.endpoint)} {', then '.join(serials)}".strip()
        entry, point = self._new_entry(
            point_path, title, "UsagePoint", f"{point_path}/MeterReading", zone_path
        )
        xml.add_text(xml.add(point, "ServiceCategory"), "kind", 0)  # electricity
        self._write_child(entry)
        zone_fields = _local_time_fields(self._zone, year)
        self._write_shared(zone_path, str(self._zone), "LocalTimeParameters", zone_fields)
        for (quantity, seconds), by_time in _split_into_series(intervals).items():
            self._write_series(point_path, quantity, seconds, list(by_time.values()))

    def finish(self) -> None:
        """Give a feed with no entries its head."""
        if not self._has_head:
            self._write_head(batch="")

    def _write_head(self, batch: str) -> None:
        """Write the elements that describe the feed itself. Its id is made from `batch`."""
        self._has_head = True
        fields = {
            "id": _atom_id(f"{_ROOT}/Batch/{batch}"),
            "title": "Green Button usage",
            "updated": self._updated,
        }
        for name, value in fields.items():
            element = xml.new_root(name, _ATOM)
            xml.set_text(element, value)
            self._write_child(element)
        author = xml.new_root("author", _ATOM)
        xml.add_text(author, "name", "emcm")
        self._write_child(author)

    def _write_series(self, point_path: str, quantity: str, seconds: int, intervals: list[Reading]) -> None:
        """Write a MeterReading, with its ReadingType and its IntervalBlocks."""
        power = _power_of_ten(intervals)
        title = f"{quantity}, each {seconds} s"
        path = f"{point_path}/MeterReading/{quantity}-{seconds}"
        type_path = f"{_ROOT}/ReadingType/{quantity}-{seconds}e{power}"
        entry, _ = self._new_entry(path, title, "MeterReading", f"{path}/IntervalBlock", type_path)
        self._write_child(entry)
        type_fields = _reading_type_fields(quantity, seconds, power, self._currency)
        self._write_shared(type_path, title, "ReadingType", type_fields)

        def local_day_of_start(interval: Reading) -> date:
            return to_datetime(_start_s(interval) * SECOND).astimezone(self._zone).date()

        for day, grouped in groupby(intervals, local_day_of_start):
            of_day = list(grouped)
            start_s = _start_s(of_day[0])
            end_s = of_day[-1].time_us // SECOND
            entry, block = self._new_entry(f"{path}/IntervalBlock/{start_s}", str(day), "IntervalBlock")
            _add_period(block, "interval", start_s, end_s - start_s)
            for interval in of_day:
                _add_interval(block, interval, power)
            self._write_child(entry)
        self.interval_count += len(intervals)

    def _write_shared(self, path: str, title: str, resource_name: str, fields: Mapping[str, object]) -> None:
        """Write a resource that endpoints share, unless the feed has it already."""
        if path in self._shared_paths:
            return
        self._shared_paths.add(path)
        entry, resource = self._new_entry(path, title, resource_name)
        for name, value in fields.items():
            xml.add_text(resource, name, value)
        self._write_child(entry)

    def _new_entry(self, path: str, title: str, resource_name: str, *related: str) -> tuple[Element, Element]:
        """Return an entry that links to the paths in `related`, and the empty ESPI resource inside it."""
        entry = xml.new_root("entry", _ATOM)
        xml.add_text(entry, "id", _atom_id(path))
        xml.add(entry, "link", rel="self", href=path)
        xml.add(entry, "link", rel="up", href=path.rpartition("/")[0])
        for related_path in related:
            xml.add(entry, "link", rel="related", href=related_path)
        xml.add_text(entry, "title", title)
        content = xml.add(entry, "content", type="application/xml")
        resource = xml.add_in_namespace(content, resource_name, ESPI)
        xml.add_text(entry, "published", self._updated)
        xml.add_text(entry, "updated", self._updated)
        return entry, resource


def _atom_id(path: str) -> str:
    return uuid5(NAMESPACE_URL, f"emcm:{path}").urn


def _split_into_series(intervals: Sequence[Reading]) -> dict[tuple[str, int], dict[int, Reading]]:
    """Group intervals by quantity and usual length, and then by time.

    An interval of an odd length, like the long one after an outage, joins the series of the one before it.
    Two load profile sets can record one quantity. The first value for a time is kept, unless it was skipped.
    """
    series: dict[tuple[str, int], dict[int, Reading]] = {}
    # By quantity. It starts with the first usual length, for an odd interval that has none before it.
    usual_s = {each.quantity: each.duration_s for each in reversed(intervals) if not _has_odd_length(each)}
    for each in intervals:
        if not _has_odd_length(each):
            usual_s[each.quantity] = each.duration_s
        seconds = usual_s.get(each.quantity) or _DEFAULT_INTERVAL_S
        by_time = series.setdefault((each.quantity, seconds), {})
        if each.time_us not in by_time or _SKIPPED in by_time[each.time_us].quality:
            by_time[each.time_us] = each
    return series


def _has_odd_length(interval: Reading) -> bool:
    """Whether an interval may be longer or shorter than its series'. A load profile's never is."""
    if interval.source != "derived":
        return False
    # The code for a skipped interval takes the place of that for its length.
    return _SKIPPED in interval.quality or not _PARTIAL_OR_LONG.isdisjoint(interval.quality)


def _start_s(interval: Reading) -> int:
    return interval.time_us // SECOND - (interval.duration_s or 0)


def _power_of_ten(intervals: Sequence[Reading]) -> int:
    """Return the multiplier for a series, whose values ESPI holds as whole numbers of 48 bits.

    It is the coarsest of Wh, mWh and µWh that keeps every value exact; or coarser, if a value would not fit.
    """
    power = 0
    while power > -6 and not all(_is_whole(each, power) for each in intervals):
        power -= 3
    largest = max(abs(each.value) for each in intervals)
    while largest.scaleb(_KILO - power) >= _INT48_LIMIT and power < 12:
        power += 3
    return power


def _is_whole(interval: Reading, power: int) -> bool:
    value = interval.value.scaleb(_KILO - power)
    return value == value.to_integral_value()


def _reading_type_fields(quantity: str, seconds: int, power: int, currency: int | None) -> dict[str, object]:
    unit, flow = _UNIT_AND_FLOW[quantity]
    return {
        "accumulationBehaviour": 4,  # delta data
        "commodity": 1,  # electricity, metered on the secondary side
        "currency": currency,
        "dataQualifier": 12,  # normal
        "flowDirection": flow,
        "intervalLength": seconds,
        "kind": 12,  # energy
        "powerOfTenMultiplier": power,
        "uom": unit,
    }


def _add_period(parent: Element, name: str, start_s: int, seconds: int) -> None:
    period = xml.add(parent, name)
    xml.add_text(period, "duration", seconds)
    xml.add_text(period, "start", start_s)


def _add_interval(block: Element, interval: Reading, power: int) -> None:
    element = xml.add(block, "IntervalReading")
    if not _TRUSTED_QUALITIES.issuperset(interval.quality):
        xml.add_text(xml.add(element, "ReadingQuality"), "quality", _QUESTIONABLE)
    _add_period(element, "timePeriod", _start_s(interval), interval.duration_s or 0)
    xml.add_text(element, "value", round(interval.value.scaleb(_KILO - power)))


# Time zones


class _OffsetChange(NamedTuple):
    """A moment at which a zone's offset from UTC changes."""

    moment: datetime
    offset_before: timedelta


@cache
def _local_time_fields(zone: tzinfo, year: int) -> Mapping[str, object]:
    """Return a zone's LocalTimeParameters. It has daylight saving if its offset changes twice that year."""
    changes = list(_offset_changes(zone, year))
    if len(changes) == 2:
        dst_start, dst_end = sorted(changes, key=attrgetter("offset_before"))
        standard = dst_start.offset_before
        summer = dst_end.offset_before
        start_rule = _dst_rule(dst_start)
        end_rule = _dst_rule(dst_end)
    else:
        standard = summer = _offset_at(zone, datetime(year, 7, 1, tzinfo=UTC))
        start_rule = end_rule = _NO_DST_RULE
    return {
        "dstEndRule": end_rule,
        "dstOffset": int((summer - standard).total_seconds()),
        "dstStartRule": start_rule,
        "tzOffset": int(standard.total_seconds()),
    }


def _offset_at(zone: tzinfo, moment: datetime) -> timedelta:
    return moment.astimezone(zone).utcoffset() or timedelta()


def _offset_changes(zone: tzinfo, year: int) -> Iterator[_OffsetChange]:
    """Find the changes by trying each quarter of an hour, since a tzinfo does not list them."""
    moment = datetime(year, 1, 1, tzinfo=UTC)
    step = timedelta(minutes=15)
    before = _offset_at(zone, moment)
    while (moment := moment + step).year == year:
        offset = _offset_at(zone, moment)
        if offset != before:
            yield _OffsetChange(moment, before)
            before = offset


def _dst_rule(change: _OffsetChange) -> str:
    """Encode a change as ESPI's DstRuleType: a local time on the nth or last such weekday of a month."""
    local = change.moment + change.offset_before
    _, days_in_month = monthrange(local.year, local.month)
    is_last = local.day + 7 > days_in_month
    # The operator is 2 for the first such weekday, 3 for the second, and so on. 7 is the last.
    operator = 7 if is_last else 2 + (local.day - 1) // 7
    bits = (
        local.month << 28 | operator << 25 | local.isoweekday() << 17 | local.hour << 12 | local.minute * 60
    )
    return f"{bits:08X}"
