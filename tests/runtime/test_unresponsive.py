"""A fleet that is frozen, busy or kept from its database; and clients that leave, stall or talk rubbish."""

import asyncio
import json
import os
import signal
import socket
import sqlite3
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress

import pytest

from emcm.cli.quick import main
from emcm.formats.values import parse_time
from emcm.kernel.clock import DAY
from emcm.kernel.errors import UnreachableError
from emcm.kernel.event_loop import wall_time
from emcm.protocols.pb import control_pb2 as control
from emcm.rollout.service import Rollouts
from emcm.runtime.commands import CallContext
from emcm.runtime.liveness import NoAnswerError
from emcm.runtime.socket_client import call, framed
from emcm.runtime.socket_server import listening
from tests.helpers.fleet import READ, request, rig
from tests.helpers.processes import eventually
from tests.helpers.signalling import background

FLEET = "start: 2030-01-01T00:00:00Z\nmetering: true\nendpoints: [{count: 3}]"
START = {"name": "test", "message": request(READ), "to": "all"}


@pytest.fixture
def state(tmp_path):
    return tmp_path / ".emcm"


@pytest.fixture
def fleet(tmp_path, state):
    def is_ready():
        with suppress(UnreachableError):
            return call(state, status={})

    (tmp_path / "fleet.yaml").write_text(FLEET)
    with background(tmp_path, "up", constants={"emcm.runtime.socket_server._CLIENT_WAIT_S": 2}) as command:
        eventually(is_ready)
        yield command
        assert "Traceback" not in command.stderr


@pytest.fixture
def impatient(monkeypatch):
    """A client that gives up after so many silent polls."""
    return lambda polls: monkeypatch.setattr("emcm.runtime.liveness._MOST_SILENT_POLLS", polls)


@contextmanager
def write_lock(state):
    with closing(sqlite3.connect(state / "fleet.db", timeout=30, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        # The fleet meets the lock when it next writes. A status has it write its time, if that has moved.
        eventually(lambda: "waiting_because" in call(state, status={}))
        yield


@contextmanager
def connection_to(state):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(state / "control.sock"))
        connection.settimeout(30)
        yield connection


def test_every_command_gives_up_on_a_suspended_fleet(fleet, state, impatient, monkeypatch, capsys):
    call(state, start=START)
    fleet.signal_group(signal.SIGSTOP)
    impatient(2)
    lines = "status", "campaign wait 1 --timeout 1s", "down", "g3 status", "events", "relay disconnect"
    for line in lines:
        monkeypatch.setattr(sys, "argv", ["fleetctl", *line.split(), "--state", str(state), "--json"])
        with pytest.raises(SystemExit) as end:
            main()
        assert end.value.code == 3
        assert "does not answer: its process is suspended" in json.loads(capsys.readouterr().out)["error"]

    # None of the commands that were reported as failed is carried out later.
    fleet.signal_group(signal.SIGCONT)
    impatient(100)
    call(state, advance={"duration_us": 60_000_000})
    assert fleet.is_running


@pytest.mark.accept
@pytest.mark.parametrize("line", ["status", "campaign wait 1 --timeout 1s", "down", "readings export"])
def test_giving_up_takes_under_15_s(fleet, state, fleetctl, line):
    call(state, start=START)
    fleet.signal_group(signal.SIGSTOP)
    assert "does not answer" in fleetctl(*line.split(), status=3, timeout=15).stderr


def test_a_full_queue_of_connections_is_not_taken_for_no_fleet(state, impatient):
    state.mkdir()
    with ExitStack() as stack:
        listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        listener.bind(str(state / "control.sock"))
        listener.listen(0)
        stack.enter_context(connection_to(state))
        impatient(2)
        with pytest.raises(NoAnswerError):
            call(state, status={})


def test_a_fleet_that_computes_without_a_pause_is_waited_for(tmp_path, state, impatient):
    (tmp_path / "fleet.yaml").write_text(FLEET)
    constants = {"emcm.fleet.fleet.check_time_is_in_range": _compute_for_a_while}
    with background(tmp_path, "up", constants=constants) as command:
        eventually(lambda: "is up" in command.stderr)
        impatient(3)
        assert call(state, advance={"duration_us": DAY // 24})["time"].startswith("2030-01-01T01:00")


def _compute_for_a_while(_):
    end = time.monotonic() + 1.2
    while time.monotonic() < end:
        os.sched_yield()


def test_the_fleet_waits_for_another_programs_lock(fleet, state, impatient, fleetctl):
    with ExitStack() as stack:
        with write_lock(state):
            assert "another program holds the write lock" in call(state, status={})["waiting_because"]
            assert "another program holds the write lock" in fleet.stderr
            assert json.loads(fleetctl("campaign", "list", "--json").stdout) == []
            (state.parent / "read.yaml").write_text("steps: [{read: ST1}]")
            impatience = {"emcm.runtime.liveness._MOST_SILENT_POLLS": 6}
            start = background(state.parent, "campaign", "start", "read.yaml", constants=impatience)
            starting = stack.enter_context(start)
            time.sleep(2.5)
            assert starting.is_running
        assert starting.wait() == 0
    call(state, advance={"duration_us": 60_000_000})
    assert "waiting_because" not in call(state, status={})
    fleetctl("campaign", "wait", 1)
    assert "speed" not in fleet.stderr


@pytest.mark.accept
def test_a_lock_of_14_s(fleet, state):
    with write_lock(state):
        for _ in range(14):
            assert "waiting_because" in call(state, status={})
            time.sleep(1)
    assert call(state, start=START)["campaign"] == 1


def test_sigterm_ends_a_fleet_that_waits_for_a_lock(fleet, state):
    with write_lock(state):
        assert "waiting_because" in call(state, status={})
        fleet.send(signal.SIGTERM)
        assert fleet.wait() == 0
    assert "stopped at its last commit" in fleet.stderr
    assert not (state / "control.sock").exists()


def test_ctrl_c_on_an_advance_stops_the_fleet_where_it_is(fleet, state):
    def now_us():
        return parse_time(call(state, status={})["time"])

    began_us = now_us()
    with background(state.parent, "clock", "advance", "3000d") as advancing:
        eventually(lambda: now_us() > began_us + DAY // 4)
        advancing.send(signal.SIGINT)
        assert advancing.wait() == 130
    eventually(lambda: -now_us() + (time.sleep(0.2) or now_us()) < 60_000_000)
    assert now_us() < began_us + 1000 * DAY


def test_stalled_clients_are_dropped_and_rubbish_is_refused(fleet, state):
    def reply_to(data):
        with connection_to(state) as connection, connection.makefile("rb") as stream:
            connection.sendall(data)
            connection.shutdown(socket.SHUT_WR)
            return control.Reply.FromString(stream.read()[4:])

    with connection_to(state) as stalled:
        stalled.sendall(b"\0\0")
        assert "larger than the limit" in reply_to(b"GET / HTTP/1.1\r\n\r\n").error
        assert reply_to(b"\0\0\0\3\xff\xff\xff").status == 2
        assert reply_to(framed(control.Call(fault="{"))).status != 0
        assert reply_to(framed(control.Call(metering=b"\xff"))).status != 0
        assert json.loads(reply_to(framed(control.Call(status={}))).json)["ready"]
        assert stalled.recv(1) == b""


async def test_a_call_whose_client_has_given_up_is_not_carried_out(tmp_path):
    async def serve():
        with wall_time():
            async with listening(CallContext(running.fleet, Rollouts(running.fleet), lambda: None), tmp_path):
                with connection_to(tmp_path) as connection:
                    connection.sendall(framed(control.Call(start=START)))
                assert (await asyncio.to_thread(call, tmp_path, start=START))["campaign"] == 1

    async with rig(tmp_path) as running:
        running.clock.pace(1)
        await running.fleet.run(serve())


async def test_a_state_that_is_in_use_is_not_said_to_have_no_fleet(tmp_path):
    async with rig(tmp_path):
        with pytest.raises(UnreachableError, match="no fleet is ready"):
            call(tmp_path, status={})
