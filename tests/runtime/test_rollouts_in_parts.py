"""Audits and rollouts on a split fleet give what they give in one process."""

import re
from pathlib import Path

import pytest

from emcm.kernel.chance import draw
from tests.helpers.splitting import run_split

CHANGE = Path(__file__).parents[2] / "examples/rate-change.yaml"
APPLY = "rollout", "apply", CHANGE
OTHER_TARIFF = "{profile: i210c, tables: {ST6: {fields: {TARIFF_ID: FARM}}}}"
# What a rollout decides, what its campaigns did to each member and when, and what is in the meters.
TABLES = "rollouts rollout_meters rollout_variants members responses meter_tables imported_groups"
MESSAGE_NUMBER = re.compile(r'^(INSERT INTO "members" VALUES\(\d+,\d+,\d+,)\d+')


def fleet(settings="", hills="loss: 40%"):
    return f"""
{settings}
timezone: America/Chicago
radio: {{loss: 15%, jitter: 200ms, uplink_bps: 20000, endpoints_per_access_point: 3}}
endpoints:
  - {{group: town, count: 5, meter: {{profile: i210c}}}}
  - {{group: hills, count: 2, radio: {{{hills}}}, meter: {OTHER_TARIFF}}}
  - {{group: cabins, count: 1, meter: {{profile: i210}}}}
"""


def essentials(result):
    starts = tuple(f'INSERT INTO "{table}"' for table in TABLES.split())
    rows = [MESSAGE_NUMBER.sub(r"\1", row) for row in result.rows if row.startswith(starts)]
    return result.report, result.status, rows


@pytest.fixture
def compare(tmp_path):
    """Runs a command whole and as a queue, and returns the queue's result once the two agree."""

    def compare(text, *words, jobs=1):
        whole = run_split(tmp_path, text, 1, *words)
        queued = run_split(tmp_path, text, jobs, *words, queued=True)
        assert essentials(queued) == essentials(whole)
        return queued

    return compare


def test_a_rollout_in_waves_is_the_same_in_a_queue(compare):
    done = compare(fleet(), *APPLY, "--waves", "20%,60%,100%", "--halt-on", "2%")
    assert (done.status, done.report["meters"]["done"], done.notes) == (0, 7, "")


def test_an_audit_with_silent_meters_is_the_same_in_a_queue(compare):
    done = compare(fleet(hills="loss: 100%"), "audit", "--save-groups", "kind", "--read-timeout", "5m")
    assert done.report["unread"] == ["0x00010005", "0x00010006"]


def test_a_queue_goes_on_from_its_own_state_alike_with_any_number_of_jobs(tmp_path):
    gated = *APPLY, "--waves", "20%,100%", "--gate"
    for words in gated, ("rollout", "resume", 1), ("rollout", "rollback", 1):
        one, two = (run_split(tmp_path, fleet(), jobs, *words, queued=True) for jobs in (1, 2))
        assert two == one
        assert two.notes == ""
    assert two.report["meters"]["done"] == 7


def test_a_small_fleet_runs_whole_and_says_so(tmp_path):
    notes = run_split(tmp_path, fleet(), 2, "audit").notes
    assert "1 job, not 2: audits and rollouts are split only for more than 56,000 endpoints" in notes


def test_a_rollout_that_was_only_stored_is_split_when_it_is_run(tmp_path):
    run_split(tmp_path, fleet(), 1, *APPLY, "--no-wait", queued=True)
    done = run_split(tmp_path, fleet(), 1, "rollout", "wait", 1, queued=True)
    assert (done.report["meters"]["done"], done.notes) == (7, "")


def test_a_second_rollout_beside_a_stored_one_runs_whole_and_says_so(tmp_path):
    run_split(tmp_path, fleet(), 1, *APPLY, "--no-wait", queued=True)
    done = run_split(tmp_path, fleet(), 1, "audit", queued=True)
    assert "held in memory at once: the state holds an audit or a rollout that is not finished" in done.notes


@pytest.mark.accept
@pytest.mark.parametrize("seed", range(30))
def test_a_queue_agrees_whatever_the_seed(compare, seed, monkeypatch):
    # Withdrawing a request takes message numbers in a queue, and backoffs are drawn by message number.
    monkeypatch.setattr("emcm.links.usp.transfer.draw", lambda key, count: draw(key, count % (1 << 24)))
    settings, hills, flags = [
        ("", "loss: 60%", ()),
        ("metering: true", "loss: 40%", ("--start", "2h")),
        ("transfer_timeout: 20s", "loss: 70%", ()),
        ("", "loss: 85%", ("--wave-timeout", "1m", "--read-timeout", "10m")),
        ("keep_campaigns: 1h", "loss: 90%", ("--expiry", "4h")),
    ][seed % 5]
    text = fleet(f"seed: {seed}\n{settings}", hills)
    compare(text, *APPLY, "--waves", "20%,60%,100%", *flags, jobs=1 + seed % 2)
