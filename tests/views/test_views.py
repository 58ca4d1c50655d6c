"""The report in a real browser, and `top` under textual's pilot."""

import asyncio
import shutil
import subprocess
from collections import defaultdict

import pytest
from lxml import html

from emcm.cli.shared import parse_scope
from emcm.controller.insight.load_and_outages import load_curves
from emcm.formats.values import parse_time, printable
from emcm.kernel.errors import InputError
from emcm.runtime.state_queries import query
from tests.helpers.operating import FLEET, MARKUP, caller, make_past
from tests.helpers.views import drive, report, rows


@pytest.fixture(scope="module")
def past(tmp_path_factory):
    return make_past(tmp_path_factory.mktemp("past"))


def test_the_report_tells_what_happened(past, tmp_path):
    page = report(past, tmp_path / "r.html")
    *shares, down, up, cause = rows(page, "campaign-1")
    assert [[name, *counts] for name, _, *counts in shares] == [
        ["Wave 1", "0", "2", "0"],
        ["Wave 2", "2", "1", "0"],
        ["north", "0", "3", "0"],
        [printable(MARKUP), "2", "0", "0"],
    ]
    # With no loss, the air carries just the ideal: a multicast for each wave, and a response from each.
    assert (down[2:4], up[2:4]) == (["2", "2"], ["5", "5"])
    assert cause[0] == "3"
    assert cause[2].startswith("0: write MT200")
    first, second = rows(page, "outages")
    assert (first[:2], first[2][:3], second[1:3]) == (
        ["2027-01-04 01:00:00", "2"],
        "30m",
        ["1", "1 still out"],
    )
    assert [row[0] for row in rows(page, "alarms")] == ["critical", "minor"]


def test_the_report_keeps_to_its_endpoints_and_time(past, tmp_path):
    page = report(past, tmp_path / "r.html", "--to", "0x00010001", "--until", "2027-01-04 02:00")
    assert not rows(page, "campaign-1") + rows(page, "alarms")
    assert [row[1] for row in rows(page, "outages")] == ["1"]
    with pytest.raises(InputError, match="no campaign 7"):
        report(past, tmp_path / "r.html", "--campaign", 7)


def test_a_load_curve_is_the_mean_of_the_exported_readings(past):
    kwh = defaultdict(list)
    for line in caller(past)("readings", "export", "--to", "north").splitlines():
        _, _, time, kind, quantity, _, value, *_ = line.split(",")
        if (kind, quantity) == ("interval", "energy_delivered"):
            kwh[parse_time(time)].append(float(value))
    scope = parse_scope(past, "north", None, None)
    [curve] = query(past, lambda store: load_curves(store, scope))
    assert len(kwh) > 15
    assert dict(curve.points) == pytest.approx({time: 4 * sum(own) / len(own) for time, own in kwh.items()})


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_in_a_browser_markup_stays_text_and_nothing_is_loaded(past, tmp_path):
    report(past, tmp_path / "r.html")
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --no-proxy-server"
    command = [
        "chromium",
        *flags.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path}",
    ]
    shown = subprocess.run(
        [*command, "--dump-dom", (tmp_path / "r.html").as_uri()], capture_output=True, check=True
    )
    page = html.fromstring(shown.stdout)
    assert page.findtext(".//title") == "Fleet report"
    assert not page.xpath("//img | //script | //link | //*[@src or @href or @onerror]")
    assert "url(" not in page.findtext(".//style")
    assert printable(MARKUP) in [row[0] for row in rows(page, "campaign-1")]
    assert printable(MARKUP) in page.xpath("//*[@id='load']//figcaption")[0].text_content()
    assert len(page.xpath("//svg")) == 3


def test_top_leads_from_a_failure_or_an_alarm_to_a_timeline(past):
    async def steps(pilot, see):
        await see("#headline", "stopped")
        assert "2 3 0" in await see("#campaigns", "done 2/2")
        await see("#causes", "operation 0: write MT200")
        await see("#alarms", "critical 0x00010000 01-04 04:00:00 Power is out")
        await pilot.press("enter", "enter", "n")
        await see("#about", "0x00010001 (2 of 3)")
        timeline = await see("#timeline", "01:00:00 power_fail set")
        assert timeline.index("campaign 1 ends") < timeline.index("power_fail clear")
        await pilot.press("escape", "tab", "enter")
        await see("#timeline", "flag_low_battery set")
        await pilot.press("escape", "e", *"0x10004", "enter")
        await see("#about", printable(MARKUP))
        await pilot.press("escape", "e", *"[/q", "enter")
        await see("#about", "'[/q' is not an endpoint id")

    drive(past, steps)
    assert caller(past)("top", "--json")["campaigns"][0]["failed"] == 3


def test_top_follows_a_live_fleet_to_its_end(tmp_path, live):
    ask = caller(tmp_path / ".emcm")
    (tmp_path / "p.yaml").write_text("steps:\n  - read: ST1\n")
    live(FLEET + "radio: {uplink_bps: 2000}")

    async def steps(pilot, see):
        await see("#headline", "live")
        await see("#radio", "100%")
        await asyncio.to_thread(ask, "campaign", "start", tmp_path / "p.yaml")
        await asyncio.to_thread(ask, "clock", "advance", "10m")
        assert "5 0 0" in await see("#campaigns", "done")
        await asyncio.to_thread(ask, "down")
        await see("#headline", "stopped")

    drive(tmp_path / ".emcm", steps)
