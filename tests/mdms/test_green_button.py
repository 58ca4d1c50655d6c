"""The Green Button export: its links, its values, and the rules of its time zone."""

import csv
import io
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest
from lxml import etree

from emcm.controller.metering.scaling import Reading
from emcm.formats.values import parse_time
from emcm.mdms.green_button import ESPI, write_feed
from tests.helpers.mdms import needs_schemas, texts, validate

FLEET = """
start: 2027-03-14T03:00:00Z
timezone: America/Chicago
metering: true
endpoints: [{meter: {profile: kv2c}}, {meter: {profile: i210}}]
"""


async def feed_of(*values, zone="UTC", quality="1.0.0"):
    async def source():
        head = 1, "<&>", parse_time("2027-01-04T00:00:00Z"), "interval", "energy_delivered", None
        one = Reading(*head, Decimal(), "kWh", (quality,), 900)
        yield [
            one._replace(time_us=one.time_us + n * 900_000_000, value=Decimal(v))
            for n, v in enumerate(values)
        ]

    out = io.StringIO()
    assert await write_feed(out, source(), ZoneInfo(zone), currency=840) == len(values)
    return etree.fromstring(out.getvalue().encode())


def link(entry, rel):
    return [each.get("href") for each in entry.findall("{*}link") if each.get("rel") == rel]


def export(fleetctl, tmp_path):
    (tmp_path / "fleet.yaml").write_text(FLEET)
    fleetctl("simulate", "--for", "7h")
    return etree.fromstring(fleetctl("readings", "export", "--format", "espi").stdout.encode())


def test_following_the_links_gives_the_exported_energy(fleetctl, tmp_path):
    feed = export(fleetctl, tmp_path)
    found = {}
    entries = feed.findall("{*}entry")
    assert len({*texts(feed, "id")}) == len(entries) + 1

    def related(entry, kind):
        near = (e for e in entries if {*link(e, "self"), *link(e, "up")} & {*link(entry, "related")})
        return [each for each in near if each.find(f"{{*}}content/{{{ESPI}}}{kind}") is not None]

    for point in (each for each in entries if texts(each, "UsagePoint")):
        assert texts(*related(point, "LocalTimeParameters"), "tzOffset") == ["-21600"]
        for reading in related(point, "MeterReading"):
            (kind,) = related(reading, "ReadingType")
            keys = ("uom", "kind", "commodity", "flowDirection", "accumulationBehaviour", "intervalLength")
            if [int(*texts(kind, key)) for key in keys] == [72, 12, 1, 1, 4, 900]:
                power = int(*texts(kind, "powerOfTenMultiplier")) - 3
                for one in (
                    o for b in related(reading, "IntervalBlock") for o in b.iter("{*}IntervalReading")
                ):
                    key = point.findtext("{*}title").split()[0], int(*texts(one, "start")) + 900
                    found[key] = Decimal(*texts(one, "value")).scaleb(power)
    assert len(found) > 50
    assert found == {
        (row["endpoint"], datetime.fromisoformat(row["time"]).timestamp()): Decimal(row["value"])
        for row in csv.DictReader(fleetctl("readings", "export").stdout.splitlines())
        if (row["kind"], row["quantity"]) == ("interval", "energy_delivered")
    }


def test_the_long_interval_after_an_outage_stays_in_its_series(fleetctl, tmp_path):
    (tmp_path / "fleet.yaml").write_text("metering: true\nendpoints: [{meter: {profile: i210}}]")
    (tmp_path / "outage.yaml").write_text("steps: [{fault: power, in: 40m, for: 1h}]")
    fleetctl("simulate", "--for", "140m", "--scenario", "outage.yaml")

    def feed(*flags):
        words = "readings", "export", "--format", "espi", "--quantity", "energy_delivered", *flags
        return etree.fromstring(fleetctl(*words).stdout.encode())

    whole = feed()
    starts, lengths = (list(map(int, texts(whole, f"timePeriod/{name}"))) for name in ("start", "duration"))
    assert (texts(whole, "intervalLength"), lengths) == (["900"], [900, 900, 4500, 900, 900])
    assert [start + length for start, length in zip(starts, lengths, strict=True)][:-1] == starts[1:]
    assert (texts(whole, "interval/duration"), texts(whole, "quality")) == ([str(sum(lengths))], ["10"])
    alone = feed("--since", "2027-01-04T01:00:00Z", "--until", "2027-01-04T01:45:00Z")
    assert (texts(alone, "intervalLength"), texts(alone, "timePeriod/duration")) == (["900"], ["4500"])

    assert (texts(whole, "currency"), texts(feed("--currency", "cad"), "currency")) == ([], ["124"])
    assert "ISO 4217" in fleetctl("readings", "export", "--format=espi", "--currency=$", status=2).stderr
    assert "add --format espi" in fleetctl("readings", "export", "--currency=USD", status=2).stderr


@needs_schemas
async def test_every_resource_is_valid(fleetctl, tmp_path):
    feeds = export(fleetctl, tmp_path), await feed_of("1e12", "0.0000000001", quality="1.4.2")
    resources = [each for feed in feeds for each in feed.findall("{*}entry/{*}content/*")]
    assert len({each.tag for each in resources}) == 5
    for each in resources:
        validate(each)


@pytest.mark.parametrize(
    ("zone", "expected"),
    [
        ("America/Chicago", "B40E2000 3600 360E2000 -21600"),
        ("Europe/Berlin", "AE0E3000 3600 3E0E2000 3600"),
        ("Australia/Sydney", "440E3000 3600 A40E2000 36000"),
        ("Asia/Kolkata", "FFFFFFFF 0 FFFFFFFF 19800"),
    ],
)
async def test_daylight_saving_rules(zone, expected):
    assert texts(await feed_of("1", zone=zone), "LocalTimeParameters/*") == expected.split()


async def test_values_stay_exact_and_a_questionable_one_is_marked():
    feed = await feed_of("0.0012", "2", quality="1.4.2")
    assert (texts(feed, "powerOfTenMultiplier"), texts(feed, "value")) == (["-3"], ["1200", "2000000"])
    assert (texts(feed, "quality"), texts(await feed_of("1"), "quality")) == (["10", "10"], [])
    assert "0x00000001 <&>" in texts(feed, "title")
    assert [etree.QName(each).localname for each in await feed_of()] == ["id", "title", "updated", "author"]


async def test_a_lost_interval_is_marked_and_hides_no_value_and_each_meter_is_named():
    async def source():
        head = 1, "old", parse_time("2027-01-04T00:00:00Z"), "interval", "energy_delivered", None
        lost = Reading(*head, Decimal(), "kWh", ("1.4.6", "1.4.4"), 900)
        recorded_by_another_set = lost._replace(value=Decimal(2), quality=("1.0.0",))
        yield [
            lost,
            recorded_by_another_set,
            lost._replace(meter_serial="new", time_us=head[2] + 900_000_000),
        ]

    await write_feed(out := io.StringIO(), source())
    feed = etree.fromstring(out.getvalue().encode())
    found = [(texts(each, "value"), texts(each, "quality")) for each in feed.iter("{*}IntervalReading")]
    assert found == [(["2000"], []), (["0"], ["10"])]
    assert "0x00000001 old, then new" in texts(feed, "title")
