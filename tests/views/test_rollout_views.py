"""Rollouts in the HTML report and in `top`, and steering from `top`."""

import asyncio
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from emcm.cli.shared import parse_scope
from emcm.controller.alarms import load_codes
from emcm.controller.campaigns import CampaignPolicy
from emcm.formats.values import printable
from emcm.kernel import event_loop
from emcm.kernel.errors import InputError
from emcm.rollout import stored
from emcm.rollout.service import running_rollouts
from emcm.views.page import document
from emcm.views.top import steering
from emcm.views.top.source import TopSource
from emcm.views.top.work import Work
from tests.helpers.fleet import check, read, request, write
from tests.helpers.operating import MARKUP, caller
from tests.helpers.rollout_rig import RATE, RolloutRig, open_rig
from tests.helpers.views import drive, report, rows

SMALL = (80, 24)
TARIFF = "<i>[red]"
CHANGE = RATE.replace("TOU27", json.dumps(TARIFF))
ENDPOINTS = f"""
  - {{group: north, count: 4, meter: {{profile: kv2c}}}}
  - {{group: {json.dumps(MARKUP)}, count: 2}}
"""
LIVE_FLEET = (
    "endpoints: [{group: north, count: 2, meter: {profile: kv2c}}, {count: 4, meter: {profile: kv2c}}]"
)


def play(folder, work):
    """Run `work` on the fleet that is stored in a folder, and return its state."""

    async def with_rollouts(fleet):
        async with running_rollouts(fleet) as rollouts:
            await work(RolloutRig(fleet, rollouts, folder))
            await fleet.committed()

    async def run():
        async with open_rig(folder, ENDPOINTS, "start: 2027-01-04T00:00:00Z") as fleet:
            await fleet.run(with_rollouts(fleet))

    event_loop.run(run())
    return folder / "state"


async def run_campaign(rig, name, *operations, to="all"):
    await rig.pass_("1m")
    await rig.fleet.wait(await rig.fleet.start_campaign(name, request(*operations), to, CampaignPolicy()))


async def apply_with_trouble(rig):
    """Meter 1 is never read, and meter 5 drops each write of the tariff. The others are done."""
    rig.fault("jam", 1, for_="20d")
    rig.fault("dropped_write", 5, every="2s", for_="2s", times=1500)
    await rig.apply(CHANGE, waves=(0.4, 1), read_timeout_us=300_000_000)


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    """Rollout 1 has trouble. Hours later come an apply, an audit and two campaigns that all write nothing."""

    async def work(rig):
        await apply_with_trouble(rig)
        await rig.pass_("5h")
        await rig.apply(CHANGE, to="0x10000,0x10002")
        await rig.audit()
        await run_campaign(rig, "read.yaml", read(1), to="0x10000")
        await run_campaign(rig, "refused.yaml", check(9, action="COMPATIBILITY"), write(b"\1"), to="0x10004")

    return play(tmp_path_factory.mktemp("troubled"), work)


def headline(page):
    return (
        page.xpath("//*[@id='headline']/p")[0]
        .text_content()
        .removeprefix("The latest work that wrote to meters")
    )


def sections(page):
    return [each for each in page.xpath("//section/@id") if "-" in each]


def table(page, section, name):
    found = page.xpath(f"//*[@id='{section}']//*[@class='{name}']//tbody/tr")
    return [[cell.text_content() for cell in row] for row in found]


def test_the_report_leads_with_the_rollout_that_wrote_and_folds_its_campaigns(troubled, tmp_path):
    page = report(troubled, tmp_path / "r.html")
    assert headline(page) == "Rollout 1 (change.yaml): done, but 2 meters need attention"
    assert [each.split("-")[0] for each in sections(page)] == ["rollout", "rollout", "campaign", "campaign"]
    assert ["5", f'ST6.TARIFF_ID: "" -> "{TARIFF}"'] in table(page, "rollout-1", "changes")
    assert [(name, counts) for name, _, _, counts in table(page, "rollout-1", "verdicts")] == [
        ("1: kV2, firmware 4.0", "3 done"),
        ("2: GENERIC, firmware 1.0", "1 done1 partial"),
        ("Not read", "1 unknown"),
        ("Wave 1", "3 done"),
        ("Wave 2", "1 done1 partial"),
    ]
    assert not page.xpath("//img | //script | //td/i")


def test_the_report_lists_each_meter_as_the_results_do(troubled, tmp_path):
    partial, unknown = table(report(troubled, tmp_path / "r.html"), "rollout-1", "meters")
    results = caller(troubled)("rollout", "results", 1, "--json")
    time = results[5]["time"][:19].replace("T", " ")
    assert partial == [
        "0x00010005",
        results[5]["meter_serial"],
        printable(MARKUP),
        "partial",
        time,
        results[5]["reason"],
    ]
    serial = "0000000000065537from the inventory"
    assert unknown == ["0x00010001", serial, "north", "unknown", "not read", results[1]["reason"]]


def test_the_report_keeps_to_its_endpoints_its_time_and_what_is_named(troubled, tmp_path):
    path = tmp_path / "r.html"
    page = report(troubled, path, "--to", "0x10003")
    assert (headline(page), sections(page)) == ("Rollout 1 (change.yaml): done", ["rollout-1"])
    assert [row[2] for row in table(page, "rollout-1", "verdicts")] == ["1", "1"]
    page = report(troubled, path, "--since", "2027-01-04 04:00")
    assert "rollout-1" not in sections(page)
    assert headline(page).startswith("No rollout or campaign in this report has written")
    assert sections(report(troubled, path, "--until", "2027-01-04 04:00")) == ["rollout-1"]
    assert sections(report(troubled, path, "--rollout", 2)) == ["rollout-2"]
    with pytest.raises(InputError, match="no rollout 7"):
        report(troubled, path, "--rollout", 7)


def test_the_report_says_which_meters_it_leaves_out(troubled, tmp_path, monkeypatch):
    monkeypatch.setattr(document, "_MOST_METERS", 1)
    page = report(troubled, tmp_path / "r.html")
    assert [row[3] for row in table(page, "rollout-1", "meters")] == ["partial"]
    assert "Left out: 1 unknown. fleetctl rollout results 1 lists every meter." in page.text_content()


def test_a_rollback_and_then_a_campaign_that_writes_take_the_headline(tmp_path):
    async def apply_and_roll_back(rig):
        await rig.apply(CHANGE)
        await rig.roll_back()

    state = play(tmp_path, apply_and_roll_back)
    page = report(state, tmp_path / "r.html")
    assert headline(page) == "Rollout 2 (rollback of 1, change.yaml): done"
    assert sections(page) == ["rollout-2", "rollout-1"]
    assert "Rollout 2 is a rollback of this one" in page.get_element_by_id("rollout-1").text_content()
    play(tmp_path, lambda rig: run_campaign(rig, "write.yaml", write(b"\1"), to="0x10004"))
    assert "(write.yaml): done" in headline(report(state, tmp_path / "r.html"))
    assert headline(report(state, tmp_path / "r.html", "--to", "north")).startswith("Rollout 2")


def test_a_rollout_that_waits_for_its_start_has_not_written(tmp_path):
    async def work(rig):
        await rig.start(CHANGE, start_us=rig.fleet.clock.now_us + 86_400_000_000)
        await rig.pass_("1h")

    page = report(play(tmp_path, work), tmp_path / "r.html")
    assert headline(page).startswith("No rollout or campaign")
    assert "The verdict on 6 meters may still change." in page.text_content()


def test_both_views_read_a_state_of_release_0_1(tmp_path):
    dump = Path(__file__).parents[1] / "released/0.1/states/campaigns.sql"
    with closing(sqlite3.connect(tmp_path / "fleet.db")) as database:
        database.executescript(dump.read_text())
    page = report(tmp_path, tmp_path / "r.html")
    assert rows(page, "campaign-5")
    assert "Halted after wave" in page.get_element_by_id("campaign-5").text_content()
    assert caller(tmp_path)("top", "--json")["rollouts"] == []


def test_top_json_has_rollouts_in_place_of_their_campaigns(troubled):
    look = caller(troubled)("top", "--json")
    assert [each["program"] for each in look["campaigns"]] == ["refused.yaml", "read.yaml"]
    assert [(each["rollout"], each["meters"]["partial"]) for each in look["rollouts"]] == [(2, 0), (1, 1)]


def test_top_reads_a_rollout_again_only_when_it_may_have_changed(tmp_path, monkeypatch):
    state = play(tmp_path, apply_with_trouble)
    source = TopSource(state, parse_scope(state, "all", None, None), load_codes())
    assert source.take_snapshot().rows[0].attention == 2
    with monkeypatch.context() as patch:
        patch.delattr(stored, "load_record")
        assert source.take_snapshot().rows[0].attention == 2

    async def repair_and_check(rig):
        rig.set(5, "ST6.TARIFF_ID", TARIFF)
        await rig.check()

    play(tmp_path, repair_and_check)
    assert source.take_snapshot().chosen_rollout.report["meters"]["partial"] == 0


def test_top_shows_a_rollout_and_finds_its_meters(troubled):
    async def steps(pilot, see):
        await see("#campaigns", "R1 change.yaml done 2/2")
        await pilot.press("slash")
        await see("#meters", "0x00010004 0000000000065540")
        await pilot.press(*"comp")
        assert "COMPATIBILITY_FAILURE" in await see("#meters", "1 of 6, with campaign")
        await pilot.press("escape", "down", "down", "down")
        await see("#causes", "unknown: it could not be read")
        await pilot.press("enter")
        await see("#about", "4 done, 1 partial, 1 unknown")
        assert "2: GENERIC, firmware 1.0" in await see("#table", "1 done, 1 partial")
        await pilot.press("c")
        await see("#table", f'ST6.TARIFF_ID: "" -> "{TARIFF}"')
        await pilot.press("m")
        await see("#detail", f"group {printable(MARKUP)}")
        await pilot.press("r")
        await see("#dialog", "no fleet is running")
        await pilot.press("y", "escape", "slash")
        await see("#meters", "6 of 6, with rollout 1")
        field = pilot.app.screen.query_one("Input")
        searches = {"NORTH": 4, "0x10003": 1, "[/x": 0, "65540": 1, "[bold]": 2, "not be read": 1}
        for text, count in searches.items():
            field.value = text
            await see("#meters", f"{count} of 6")
        await pilot.press("enter", "enter")
        await see("#about", "Endpoint 0x00010001")
        await pilot.press("escape", "escape")

    drive(troubled, steps, SMALL)


def test_top_resumes_and_aborts_only_what_was_confirmed(tmp_path, live):
    state = tmp_path / ".emcm"
    ask = caller(state)
    (tmp_path / "t.yaml").write_text(CHANGE)
    (tmp_path / "p.yaml").write_text("steps:\n  - read: ST1\n")
    in_waves = "--waves", "16%,50%,100%", "--gate"
    live(LIVE_FLEET)

    async def command(*args):
        await asyncio.to_thread(ask, *args)
        await asyncio.to_thread(ask, "clock", "advance", "10m")

    async def confirm(pilot, see, key, promise):
        await pilot.press(key)
        assert "not only for the endpoints of --to" in await see("#dialog", promise)
        await pilot.press("y")
        await see("#headline", "live")
        await asyncio.to_thread(ask, "clock", "advance", "10m")

    async def steps(pilot, see):
        await command("rollout", "apply", tmp_path / "t.yaml", *in_waves, "--no-wait")
        await see("#notice", "it waits at the gate after wave 1")
        await pilot.press("a")
        await see("#dialog", "5 meters will not be sent the program")
        await pilot.press("enter", "n")
        outdated = await asyncio.to_thread(steering.prepare, state, "resume", Work(1, is_rollout=True))
        await confirm(pilot, see, "r", "Wave 2 goes now, and writes to 2 meters")
        await see("#notice", "after wave 2")
        with pytest.raises(InputError, match="resumed by someone else"):
            await asyncio.to_thread(steering.carry_out, state, outdated)
        await confirm(pilot, see, "a", "3 meters will not be sent the program")
        await see("#campaigns", "aborted")
        await pilot.press("r")
        await see("#dialog", "rollout 1 is aborted, not halted")
        await pilot.press("escape")

        await command("campaign", "start", tmp_path / "p.yaml", *in_waves)
        await see("#notice", "Halted at the gate after wave 1: of 1 sent, 0 failed and 0 silent.")
        await confirm(pilot, see, "r", "Wave 2 goes now, and sends the program to 2 endpoints")
        await see("#notice", "after wave 2")
        await confirm(pilot, see, "a", "3 endpoints will not be sent the program")
        await see("#campaigns", "p.yaml done")

    drive(state, steps, SMALL, to="north")
    meters = ask("rollout", "status", 1, "--json")["meters"]
    assert (meters["done"], meters["untouched"]) == (3, 3)
    campaign = ask("campaign", "list", "--json")[-1]
    assert (campaign["succeeded"], campaign["pending"]) == (3, 0)
