"""Rollouts and rollbacks whose process is killed or interrupted, judged by the meters' real tables."""

import json
import signal
import sqlite3
import time
from collections import Counter
from contextlib import closing
from functools import cache
from typing import NamedTuple

import pytest

from emcm.kernel.chance import derive, draw
from emcm.kernel.clock import SECOND
from emcm.program.plan import plan_message
from emcm.runtime.socket_client import call
from tests.helpers.processes import kill
from tests.helpers.rate_change import (
    RATE,
    RealTables,
    SignalAfterWaves,
    counts,
    custom_meter,
    differing,
    fleet_text,
    rows,
)
from tests.helpers.signalling import background

SETTINGS = "start: 2027-01-04T00:00:00Z\nradio: {loss: 10%, latency: 500ms, time_delay: 0s}"
APPLY, ROLLBACK = 1, 2
AUDIT, WRITE, READ_BACK = "audit", "write", "read-back"
# A little less than a session with the meter lasts, in seconds. A write lands about 0.5 s into its own.
SESSION_S = {AUDIT: 0.2, WRITE: 0.7, READ_BACK: 0.4}
# At this speed, a fleet stays at a moment however long the test takes to kill it.
SLOWLY = "--speed", 0.01
# An emulated meter takes a derived program's writes in one commit. A kill can fall between these two.
TWO_WRITES = """steps:
  - {write: ST6, offset: 0, hex: "4142"}
  - {wait: 5s}
  - {write: ST6, offset: 20, hex: "4344"}
"""
# An endpoint keeps only its latest request. These tables of the test's own keep each that it has held.
KEEP_REQUESTS = """
    CREATE TABLE seen_requests (endpoint, tag, digest, attempts);
    CREATE TABLE seen_payloads (digest, content);
    CREATE TRIGGER see_request AFTER INSERT ON endpoint_requests BEGIN
        INSERT INTO seen_requests VALUES (new.endpoint, new.tag, new.digest, new.attempts); END;
    CREATE TRIGGER see_payload AFTER INSERT ON endpoint_payloads BEGIN
        INSERT INTO seen_payloads VALUES (new.digest, new.content); END;
"""


class Moment(NamedTuple):
    """How far a rollout has got. Its audit is wave 0."""

    rollout: int
    wave: int
    doing: str | None


def mixed_fleet(plain, custom):
    """Some equal meters, and some with bytes of their own. Every other one of those is written whole."""
    keys = "access: whole", "byte_order: big"
    own = [(1, custom_meter("kv2c", number, keys[number % 2])) for number in range(custom)]
    return fleet_text(SETTINGS, [(plain, "{profile: i210c}"), *own])


def keep_requests(state):
    with closing(sqlite3.connect(state / "fleet.db")) as database:
        database.executescript(KEEP_REQUESTS)


@cache
def writes(message):
    return plan_message(message).first_write is not None


def programs_received(state):
    """How many times each endpoint has been given a program that writes. A retry is not another time."""
    payloads = dict(rows(state, "SELECT digest, content FROM seen_payloads"))
    received = Counter()
    latest = {}
    for endpoint, tag, digest, attempts in rows(state, "SELECT * FROM seen_requests ORDER BY rowid"):
        earlier_request, earlier_attempts = latest.get(endpoint, (None, 0))
        is_new = (tag, digest) != earlier_request or attempts < earlier_attempts
        if is_new and writes(payloads[digest]):
            received[endpoint] += 1
        latest[endpoint] = (tag, digest), attempts
    return received


def programs_sent(state):
    """How many campaigns that write have had each endpoint as a member."""
    members = rows(state, "SELECT endpoint, message FROM members JOIN programs USING (campaign)")
    return Counter(endpoint for endpoint, message in members if writes(message))


def moment_of(state, number):
    """What the endpoints are running for a rollout, as of the last commit. None once it has stopped."""
    [(stage, wave)] = rows(state, "SELECT stage, wave FROM rollouts WHERE number = ?", number)
    if stage not in ("auditing", "writing"):
        return None
    sql = (
        "SELECT content FROM endpoint_requests JOIN endpoint_payloads USING (digest) WHERE phase = 'running'"
    )
    running = [message for (message,) in rows(state, sql)]
    if any(map(writes, running)):
        return Moment(number, wave, WRITE)
    if running:
        return Moment(number, wave, AUDIT if stage == "auditing" else READ_BACK)
    return Moment(number, wave, None)


def advance(state, seconds):
    call(state, advance={"duration_us": 1 + int(seconds * SECOND)})


def advance_into(state, wanted, chance):
    """Let fleet time pass until a random instant of a moment, or until its wave has gone by."""
    # Until their next commit, endpoints are stored as running what the last kill has cut short.
    advance(state, 0.05)
    if wanted.doing == AUDIT:
        # An audit begins again after each kill, so each would otherwise fall in its first session.
        advance(state, 3 * draw(chance, 0))
    while (now := moment_of(state, wanted.rollout)) and now != wanted and now.wave <= wanted.wave:
        advance(state, 0.05)
    advance(state, SESSION_S[wanted.doing] * draw(chance, 1))
    time.sleep(0.1 * draw(chance, 2))


def check_verdicts(fleetctl, state, tables, number):
    """Compare each verdict so far with the meter's tables, which may hold nothing but its own bytes."""
    before, after = tables.old(), tables.new()
    if number == ROLLBACK:
        before, after = after, before
    found = tables.stored(state)
    for address, table in differing(found, before):
        choices = zip(found[address][table], before[address][table], after[address][table], strict=True)
        assert all(byte in (old, new) for byte, old, new in choices), (address, table)

    results = json.loads(fleetctl("rollout", "results", number, "--state", state, "--json").stdout)
    assert len(results) == len(found)
    for result in results:
        address = int(result["endpoint"], 16)
        truth = "partial"
        if found[address] == after[address]:
            truth = "done"
        elif found[address] == before[address]:
            truth = "untouched"
        assert result["verdict"] in (truth, "unknown"), result


def check_end(fleetctl, state, tables, report):
    number = report["rollout"]
    assert counts(report) == {"done": len(tables.profiles)}
    assert differing(tables.stored(state), tables.new() if number == APPLY else tables.old()) == []
    check_verdicts(fleetctl, state, tables, number)
    once_each = dict.fromkeys(tables.profiles, number)
    assert programs_sent(state) == once_each
    assert programs_received(state) == once_each


FEW_MOMENTS = [Moment(APPLY, 0, AUDIT), Moment(APPLY, 2, WRITE), Moment(ROLLBACK, 1, READ_BACK)]
THIRTY_MOMENTS = [
    moment
    for number in (APPLY, ROLLBACK)
    for moment in [Moment(number, 0, AUDIT)] * 3
    + [Moment(number, wave, doing) for wave in (1, 2, 3) for doing in (WRITE, WRITE, READ_BACK, READ_BACK)]
]


@pytest.mark.parametrize(
    ("plain", "custom", "moments"),
    [
        pytest.param(4, 2, FEW_MOMENTS, id="3"),
        pytest.param(180, 20, THIRTY_MOMENTS, id="30", marks=[pytest.mark.accept, pytest.mark.timeout(1800)]),
    ],
)
def test_kill_9_at_random_moments(live, fleetctl, tmp_path, plain, custom, moments):
    text = mixed_fleet(plain, custom)
    tables = RealTables(text)
    state = tmp_path / ".emcm"
    (tmp_path / "rate.yaml").write_text(RATE)
    live(text, *SLOWLY)
    keep_requests(state)

    killed_at = []
    for number, words in ((APPLY, ("apply", "rate.yaml")), (ROLLBACK, ("rollback", APPLY))):
        fleetctl("rollout", *words, "--waves", "20%,60%,100%", "--no-wait")
        for moment in [each for each in moments if each.rollout == number]:
            advance_into(state, moment, derive(1, len(killed_at), "kill"))
            kill(state)
            killed_at.append(moment_of(state, number))
            check_verdicts(fleetctl, state, tables, number)
            live(text, *SLOWLY)
        advance(state, 3600)
        check_end(fleetctl, state, tables, json.loads(fleetctl("rollout", "wait", number, "--json").stdout))

    assert None not in killed_at, "each kill has to fall inside a rollout"
    hit = Counter((moment.rollout, moment.doing) for moment in killed_at)
    print(f"Kills, by rollout and by what was running: {dict(hit)}")
    assert hit.keys() >= {(moment.rollout, moment.doing) for moment in moments}


def test_a_meter_that_a_kill_leaves_half_written_is_partial_and_can_be_restored(live, fleetctl, tmp_path):
    text = fleet_text(SETTINGS, [(1, "{profile: kv2c}")])
    tables = RealTables(text)
    state = tmp_path / ".emcm"
    (tmp_path / "program.yaml").write_text(TWO_WRITES)

    def finish(number, status):
        advance(state, 3600)
        return counts(json.loads(fleetctl("rollout", "wait", number, "--json", status=status).stdout))

    live(text, *SLOWLY)
    fleetctl("rollout", "apply", "program.yaml", "--no-wait")
    while tables.stored(state) == tables.old():
        assert moment_of(state, APPLY), "it has stopped, and nothing was written"
        advance(state, 0.5)
    kill(state)
    live(text, *SLOWLY)
    assert finish(APPLY, status=1) == {"partial": 1}
    [meter] = tables.stored(state).values()
    assert (meter[6][:2], meter[6][20:22]) == (b"AB", b"  ")

    fleetctl("rollout", "rollback", APPLY, "--no-wait")
    assert finish(ROLLBACK, status=0) == {"done": 1}
    assert differing(tables.stored(state), tables.old()) == []


@pytest.mark.parametrize(
    "plain", [10, pytest.param(2000, marks=[pytest.mark.accept, pytest.mark.timeout(900)])]
)
def test_an_apply_in_virtual_time_is_resumed_after_ctrl_c_and_kill_9(fleetctl, tmp_path, plain):
    text = mixed_fleet(plain, 1)
    tables = RealTables(text)
    state = tmp_path / "state"
    (tmp_path / "fleet.yaml").write_text(text)
    (tmp_path / "rate.yaml").write_text(RATE)
    fleet = "-f", "fleet.yaml", "--state", "state"
    fleetctl("audit", *fleet, "--to", "0x00010000")
    keep_requests(state)

    def interrupt(words, waves, number):
        """Signal a command after so many waves, and return its status and its errors."""
        constants = {
            # Rows reach the file in batches, and a small fleet would not fill one.
            "emcm.kernel.store._ROWS_PER_FLUSH": plain,
            "emcm.rollout.writing.too_many_failed": SignalAfterWaves(waves, number),
        }
        with background(tmp_path, "rollout", *words, *fleet, constants=constants) as command:
            status = command.wait()
            assert rows(state, "SELECT stage FROM rollouts WHERE kind = 'apply'") == [("writing",)]
            check_verdicts(fleetctl, state, tables, APPLY)
            return status, command.stderr

    status, said = interrupt(("apply", "rate.yaml", "--waves", "20%,40%,60%,80%,100%"), 1, signal.SIGINT)
    assert status == 130
    assert "it is kept; go on with" in said
    assert interrupt(("resume", APPLY), 2, signal.SIGKILL)[0] == -signal.SIGKILL
    check_end(
        fleetctl, state, tables, json.loads(fleetctl("rollout", "resume", APPLY, *fleet, "--json").stdout)
    )
