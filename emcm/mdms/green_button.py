"""Intervals as a Green Button feed: Atom entries that hold ESPI resources."""

from calendar import monthrange
from collections.abc import AsyncIterable, Iterator, Sequence
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import cache
from itertools import groupby
from typing import TextIO
from uuid import NAMESPACE_URL, uuid5

from emcm.controller.metering.scaling import INTERVAL, Reading
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import format_endpoint, format_time, to_datetime
from emcm.mdms.markup import leaf, node
from emcm.protocols.quantities import GOOD

ESPI = "http://naesb.org/espi"
_ROOT = "/espi/1_1/resource"
_UNITS = {"energy": 72, "reactive_energy": 73, "apparent_energy": 71}
_FLOWS = {"delivered": 1, "received": 19, "net": 4, "total": 20, "q1": 15, "q2": 16, "q3": 17, "q4": 18}
_KINDS = {f"{name}_{way}": (uom, flow) for name, uom in _UNITS.items() for way, flow in _FLOWS.items()}
# Daylight saving says nothing against a value.
_SOUND = {GOOD, "1.4.16"}
_SKIPPED = "1.4.4"
_QUESTIONABLE = 10
_LARGEST = 1 << 47
_NO_RULE = "FFFFFFFF"


async def write_feed(out: TextIO, readings: AsyncIterable[Sequence[Reading]], zone: tzinfo = UTC) -> int:
    """`readings` gives each endpoint's, by time. Returns how many intervals were written."""
    out.write('<?xml version="1.0" encoding="UTF-8"?>\n<feed xmlns="http://www.w3.org/2005/Atom">\n')
    feed = _Feed(zone)
    async for own in readings:
        energy = [
            each for each in own if each.kind == INTERVAL and each.quantity in _KINDS and each.duration_s
        ]
        for entry in feed.entries(energy) if energy else ():
            if not feed.begun:
                out.write(feed.head(energy[-1]))
            out.write(entry + "\n")
    out.write(("" if feed.begun else feed.head(None)) + "</feed>\n")
    return feed.count


class _Feed:
    def __init__(self, zone: tzinfo) -> None:
        self._zone, self._updated = zone, format_time(0)
        self._shared: set[str] = set()
        self.begun, self.count = False, 0

    def head(self, newest: Reading | None) -> str:
        self.begun = True
        name = "" if newest is None else f"{newest.endpoint}/{newest.time_us}"
        about = leaf("title", "Green Button usage"), leaf("updated", self._updated)
        author = node("author", leaf("name", "emcm"))
        return "".join((_id(f"{_ROOT}/Batch/{name}"), *about, author, "\n"))

    def entries(self, readings: Sequence[Reading]) -> Iterator[str]:
        newest = readings[-1]
        self._updated = format_time(newest.time_us)
        year = to_datetime(newest.time_us).astimezone(self._zone).year
        times = f"{_ROOT}/LocalTimeParameters/{year}"
        point = f"{_ROOT}/RetailCustomer/1/UsagePoint/{newest.endpoint}"
        serials = dict.fromkeys(each.meter_serial for each in readings if each.meter_serial)
        title = f"{format_endpoint(newest.endpoint)} {', then '.join(serials)}".strip()
        electricity = node("ServiceCategory", leaf("kind", 0))
        yield self._entry(point, title, "UsagePoint", electricity, f"{point}/MeterReading", times)
        yield from self._once(times, str(self._zone), "LocalTimeParameters", _local_time(self._zone, year))
        series: dict[tuple[str, int], dict[int, Reading]] = {}
        for each in readings:
            # Two sets can record one quantity.
            by_time = series.setdefault((each.quantity, each.duration_s or 0), {})
            if each.time_us not in by_time or _SKIPPED in by_time[each.time_us].quality:
                by_time[each.time_us] = each
        for (quantity, seconds), found in series.items():
            yield from self._series(point, quantity, seconds, list(found.values()))

    def _series(self, point: str, quantity: str, seconds: int, readings: list[Reading]) -> Iterator[str]:
        power, title = _power_of_ten(readings), f"{quantity}, each {seconds} s"
        own, kind = (
            f"{point}/MeterReading/{quantity}-{seconds}",
            f"{_ROOT}/ReadingType/{quantity}-{seconds}e{power}",
        )
        yield self._entry(own, title, "MeterReading", "", f"{own}/IntervalBlock", kind)
        yield from self._once(kind, title, "ReadingType", _reading_type(quantity, seconds, power))

        def day(reading: Reading) -> date:
            return to_datetime(reading.time_us - seconds * SECOND).astimezone(self._zone).date()

        for when, grouped in groupby(readings, day):
            block = list(grouped)
            start_s = block[0].time_us // SECOND - seconds
            span = _span("interval", start_s, block[-1].time_us // SECOND - start_s)
            content = span + "".join(_interval(each, seconds, power) for each in block)
            yield self._entry(f"{own}/IntervalBlock/{start_s}", str(when), "IntervalBlock", content)
        self.count += len(readings)

    def _once(self, path: str, title: str, resource: str, content: str) -> Iterator[str]:
        if path not in self._shared:
            self._shared.add(path)
            yield self._entry(path, title, resource, content)

    def _entry(self, path: str, title: str, resource: str, content: str, *related: str) -> str:
        links = [("self", path), ("up", path.rpartition("/")[0]), *(("related", each) for each in related)]
        return node(
            "entry",
            _id(path),
            *(node("link", rel=rel, href=href) for rel, href in links),
            leaf("title", title),
            node("content", node(resource, content, xmlns=ESPI), type="application/xml"),
            leaf("published", self._updated),
            leaf("updated", self._updated),
        )


def _id(path: str) -> str:
    return leaf("id", uuid5(NAMESPACE_URL, f"emcm:{path}").urn)


def _power_of_ten(readings: Sequence[Reading]) -> int:
    """The coarsest, from Wh down, that makes every value whole; coarser if 48 bits would not hold them."""
    power = next((p for p in (0, -3) if all(_is_whole(each, p) for each in readings)), -6)
    largest = max(abs(each.value) for each in readings)
    while largest.scaleb(3 - power) >= _LARGEST and power < 12:
        power += 3
    return power


def _is_whole(reading: Reading, power: int) -> bool:
    value = reading.value.scaleb(3 - power)
    return value == value.to_integral_value()


def _reading_type(quantity: str, seconds: int, power: int) -> str:
    uom, flow = _KINDS[quantity]
    fields = {"accumulationBehaviour": 4, "commodity": 1, "dataQualifier": 12, "flowDirection": flow}
    fields |= {"intervalLength": seconds, "kind": 12, "powerOfTenMultiplier": power, "uom": uom}
    return "".join(leaf(name, value) for name, value in fields.items())


def _span(tag: str, start_s: int, seconds: int) -> str:
    return f"<{tag}><duration>{seconds}</duration><start>{start_s}</start></{tag}>"


def _interval(reading: Reading, seconds: int, power: int) -> str:
    doubt = (
        "" if _SOUND.issuperset(reading.quality) else node("ReadingQuality", leaf("quality", _QUESTIONABLE))
    )
    period = _span("timePeriod", reading.time_us // SECOND - seconds, seconds)
    value = round(reading.value.scaleb(3 - power))
    return f"<IntervalReading>{doubt}{period}<value>{value}</value></IntervalReading>"


@cache
def _local_time(zone: tzinfo, year: int) -> str:
    """The zone's rules, found from its changes in that year."""
    changes = list(_changes(zone, year))
    standard = summer = _offset(zone, datetime(year, 7, 1, tzinfo=UTC))
    start = end = _NO_RULE
    if len(changes) == 2:
        (begins, standard), (ends, summer) = sorted(changes, key=lambda change: change[1])
        start, end = _rule(begins + standard), _rule(ends + summer)
    shift, offset = (int(each.total_seconds()) for each in (summer - standard, standard))
    fields = {"dstEndRule": end, "dstOffset": shift, "dstStartRule": start, "tzOffset": offset}
    return "".join(leaf(name, value) for name, value in fields.items())


def _offset(zone: tzinfo, moment: datetime) -> timedelta:
    return moment.astimezone(zone).utcoffset() or timedelta()


def _changes(zone: tzinfo, year: int) -> Iterator[tuple[datetime, timedelta]]:
    """Each change of offset, with the offset before it."""
    moment, step = datetime(year, 1, 1, tzinfo=UTC), timedelta(minutes=15)
    before = _offset(zone, moment)
    while (moment := moment + step).year == year:
        if (now := _offset(zone, moment)) != before:
            yield moment, before
            before = now


def _rule(local: datetime) -> str:
    """ESPI's DstRuleType, as the nth or the last such weekday of the month."""
    is_last = local.day + 7 > monthrange(local.year, local.month)[1]
    operator = 7 if is_last else 2 + (local.day - 1) // 7
    bits = (
        local.month << 28 | operator << 25 | local.isoweekday() << 17 | local.hour << 12 | local.minute * 60
    )
    return f"{bits:08X}"
