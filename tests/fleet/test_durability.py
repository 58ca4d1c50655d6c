"""Killed processes, full disks and damaged files; and a long life."""

import asyncio
import gc
import json
import os
import resource
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest

from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.fleet.role import Role
from emcm.kernel import event_loop
from emcm.kernel.chance import draw
from emcm.kernel.errors import InputError, UnreachableError
from emcm.protocols.usp.frames import PROGRAM
from emcm.runtime.socket_client import call
from tests.helpers.fleet import READ, A, check, delay, read, request, rig, write
from tests.helpers.processes import eventually, kill

COUNT = 30
FLEET = f"radio: {{loss: 20%, uplink_bps: 20000, downlink_bps: 5000}}\nendpoints: [{{count: {COUNT}}}]"


def start(state, data):
    message = request("numRetries: 100 retryDelay: 1", write(data), delay(2), check(data[0]), read(900))
    return call(state, start={"name": "test", "message": message, "to": "all"})["campaign"]


def scratch_tables(state):
    async def look():
        async with rig(state, COUNT) as fleet:
            return {fleet.scratch(3001, A + index) for index in range(COUNT)}

    return event_loop.run(look())


@pytest.mark.parametrize("kills", [4, pytest.param(50, marks=pytest.mark.accept)])
def test_kill_9_at_random_moments(live, fleetctl, tmp_path, kills):
    state, campaign, killed = tmp_path / ".emcm", 0, 0
    live(FLEET, "--speed", 20)
    while killed < kills:
        campaign = start(state, data := bytes([campaign + 1]) * 3000)
        while call(state, wait={"campaign": campaign})["state"] == "running" and killed < kills:
            killed += 1
            time.sleep(draw(1, killed) * 0.5)
            kill(state)
            live(FLEET, "--speed", 20)
        assert json.loads(fleetctl("campaign", "wait", campaign, "--json").stdout)["outcomes"] == {
            "SUCCESS": COUNT
        }
    fleetctl("down")
    assert scratch_tables(state) == {data + b"\0"}


def test_a_full_disk_stops_the_fleet_clearly_and_loses_nothing_acknowledged(live, fleetctl, tmp_path):
    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000))

    def ready():
        try:
            return call(state, status={})
        except UnreachableError:
            return None

    state = tmp_path / ".emcm"
    (tmp_path / "fleet.yaml").write_text(FLEET)
    command = [sys.executable, "-m", "emcm", "up", "--speed", "20"]
    with subprocess.Popen(
        command, cwd=tmp_path, preexec_fn=limit_files, stderr=subprocess.PIPE, text=True
    ) as fleet:
        try:
            eventually(ready)
            start(state, b"x" * 3000)
            said = fleet.communicate(timeout=60)[1]
        finally:
            fleet.kill()
    assert (fleet.returncode, "Traceback" in said) == (1, False), said
    assert "fleet.db" in said
    assert "disk's space" in said
    live(FLEET, "--speed", 50)
    assert json.loads(fleetctl("campaign", "wait", 1, "--json").stdout)["outcomes"] == {"SUCCESS": COUNT}
    fleetctl("down")
    assert scratch_tables(state) == {b"x" * 3000 + b"\0"}


@pytest.mark.parametrize("damage", ["header", "pages", "truncated", "row"])
def test_a_damaged_database_is_named_and_left_alone(fleetctl, tmp_path, damage):
    (tmp_path / "fleet.yaml").write_text(FLEET)
    (tmp_path / "read.yaml").write_text("steps: [{read: ST1}]")
    fleetctl("run", "read.yaml", "--state", ".emcm")
    path = tmp_path / ".emcm/fleet.db"
    sound = path.read_bytes()
    if damage == "row":
        with closing(sqlite3.connect(path)) as database, database:
            database.execute("DELETE FROM endpoint_payloads")
    else:
        spoilt = {"header": b"?" * 100 + sound[100:], "pages": sound[:20_000].ljust(len(sound), b"?")}
        path.write_bytes(spoilt.get(damage, sound[: len(sound) // 2]))
    before = path.read_bytes()
    assert "fleet.db is damaged" in fleetctl("run", "read.yaml", "--state", ".emcm", status=1).stderr
    assert path.read_bytes() == before


@pytest.mark.parametrize("count", [5, pytest.param(300, marks=pytest.mark.accept)])
async def test_thirty_days_of_campaigns_level_off(tmp_path, count):
    async def measure():
        await fleet.fleet.committed()
        [(pages,)] = await fleet.fleet.store.read("PRAGMA page_count")
        gc.collect()
        return len(asyncio.all_tasks()), len(os.listdir("/proc/self/fd")), pages, sys.getallocatedblocks()

    seen = []
    async with rig(tmp_path, count, "keep_campaigns: 7d", loss=0.1) as fleet:
        for cell in fleet.radio.cells:
            cell.access_point.up.watchers.pop(), cell.access_point.down.watchers.pop()
        # The programs repeat, so that the bounded caches of encoded requests are full by the first measure.
        for campaign in range(120):
            id_ = await fleet.start("numRetries: 1", write(bytes([campaign % 20]) * 1000), READ)
            fleet.cut(60, A + campaign % count)
            assert await fleet.outcomes(id_) == {"SUCCESS": count}
            await fleet.pass_(6 * 3600)
            if campaign in (59, 119):
                seen.append(await measure())
    (tasks, descriptors, pages, blocks), later = seen
    assert later[:2] == (tasks, descriptors)
    assert later[2] <= pages * 1.05 + 2
    assert later[3] <= blocks + 200 + 10 * count


async def test_a_shard_keeps_an_endpoint_whose_answer_is_not_delivered(tmp_path):
    async def start_shard(count):
        async with open_fleet(
            parse_fleet_config(f"endpoints: [{{count: {count}}}]"), tmp_path, role=Role("shard")
        ):
            pass

    def change(sql):
        with closing(sqlite3.connect(tmp_path / "fleet.db")) as database, database:
            database.execute(sql)

    await start_shard(2)
    change(f"INSERT INTO endpoint_answers VALUES ({A + 1}, 1, {PROGRAM}, 1, 1, x'00')")
    with pytest.raises(InputError, match="busy: 0x00010001"):
        await start_shard(1)
    change(f"REPLACE INTO endpoint_outboxes VALUES ({A + 1}, 1, 1, 1)")
    await start_shard(1)
