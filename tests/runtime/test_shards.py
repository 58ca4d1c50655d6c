import json
import sqlite3
import subprocess
import time
from contextlib import closing
from unittest.mock import Mock

import pytest

from emcm.kernel import event_loop
from emcm.kernel.errors import InputError, UnreachableError
from emcm.runtime.backhaul.broker import Broker as Connection
from emcm.runtime.backhaul.settings import load_settings
from emcm.runtime.socket_client import call
from tests.helpers.brokers import NATS_SERVER, NO_NATS, Broker
from tests.helpers.fleet import check, read, request, write
from tests.helpers.processes import eventually, kill

pytestmark = pytest.mark.skipif(NATS_SERVER is None, reason=NO_NATS)

SMALL = "radio: {endpoints_per_access_point: 2, time_delay: 0s}\nendpoints: [{count: 6}]"
# It passes only on a meter that it has not run on.
ONCE = check(0, action="COMPATIBILITY"), write(b"\x01" * 200), read(1200)


@pytest.fixture
def broker():
    yield (broker := Broker())
    broker.kill()


@pytest.fixture
def flags(broker):
    def flags(name, of=2):
        role = ("--role", "controller") if name == "hub" else ("--role", "shard", "--shard", f"{name}/{of}")
        return *role, "--nats", broker.url, "--state", name

    return flags


@pytest.fixture
def status(tmp_path):
    return lambda name: call(tmp_path / name, status={})


def rows(state, sql):
    with closing(sqlite3.connect(state / "fleet.db")) as database:
        return database.execute(sql).fetchall()


@pytest.mark.parametrize(
    ("count", "bps"), [(24, 60_000), pytest.param(2400, 2_000_000, marks=pytest.mark.accept)]
)
def test_a_campaign_outlives_a_shard_the_broker_and_the_controller(
    live, fleetctl, broker, flags, status, tmp_path, count, bps
):
    radio = f"loss: 10%, uplink_bps: {bps}, endpoints_per_access_point: {count // 3}, time_delay: 0s"
    text, controller = f"radio: {{{radio}}}\nendpoints: [{{count: {count}}}]", tmp_path / "hub"

    def ended():
        return call(controller, wait={"campaign": 1})["ended"]

    # The wrong way round: a shard, then the controller, then the broker.
    live(text, *flags("1"))
    live(text, *flags("hub"))
    assert status("1")["broker"] == "nothing listens there"
    broker.start()
    live(text, *flags("2"))
    eventually(lambda: status("hub")["powered"] == count)
    call(
        controller,
        start={"name": "once", "message": request(*ONCE), "to": "all", "policy": {"waves": [0.3, 0.6, 1]}},
    )

    eventually(lambda: rows(tmp_path / "1", "SELECT 1 FROM endpoint_outboxes WHERE sending"))
    eventually(lambda: not rows(tmp_path / "1", "SELECT 1 FROM endpoint_requests WHERE phase = 'running'"))
    kill(tmp_path / "1")
    cut = rows(tmp_path / "1", "SELECT endpoint FROM endpoint_requests WHERE phase = 'running'")
    assert ended() < count * 0.6
    live(text, *flags("1"))
    eventually(lambda: ended() > count * 0.4, 100)
    broker.kill()
    eventually(lambda: status("2")["broker"] != "connected")
    assert ended() < count
    broker.start()
    eventually(lambda: ended() > count * 0.7, 100)
    kill(controller)
    assert rows(controller, "SELECT state FROM campaigns") == [("running",)]
    live(text, *flags("hub"))

    wait = "campaign", "wait", 1, "--state", "hub", "--json", "--responses", "out.jsonl"
    report = json.loads(fleetctl(*wait, status=None).stdout)
    # An attempt that the kill cut short is reported as that, and is not run again.
    outcomes = {"SUCCESS": count - len(cut), "PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED": len(cut)}
    assert report["outcomes"] == {name: number for name, number in outcomes.items() if number}
    assert report["radio"]["uplink_fragments"] > 2 * count
    lines = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    found = {line["response"]["results"][-1]["tableData"] for line in lines if line["outcome"] == "SUCCESS"}
    assert found == {"01" * 200 + "00" * 1000}
    for name, held in (("1", count * 2 // 3), ("2", count // 3)):
        assert rows(tmp_path / name, "SELECT count(*), max(attempts) FROM endpoint_requests") == [(held, 1)]


@pytest.mark.accept
def test_coded_multicast_crosses_the_backhaul(live, broker, flags, status, tmp_path):
    text = "radio: {multicast: coded, loss: 15%, time_delay: 0s}\nendpoints: [{count: 30}]"
    broker.start()
    live(text, *flags("hub"))
    live(text, *flags("1", of=1))
    eventually(lambda: status("hub")["powered"] == 30)
    message = request(write(bytes(range(251)) * 52))
    call(tmp_path / "hub", start={"name": "long", "message": message, "to": "all"})
    eventually(lambda: rows(tmp_path / "hub", "SELECT state FROM campaigns") == [("done",)], 100)
    assert rows(tmp_path / "hub", "SELECT DISTINCT outcome FROM members") == [("SUCCESS",)]
    # The request has 29 fragments, and repetition would take about 76.
    [(sent,)] = rows(tmp_path / "hub", "SELECT downlink_fragments FROM campaigns")
    assert 29 < sent < 55


def test_each_role_answers_what_is_its_own_and_strangers_are_refused(
    live, fleetctl, broker, flags, status, tmp_path
):
    (tmp_path / "nats.conf").write_text("max_payload: 1024")
    broker.start("--config", tmp_path / "nats.conf")
    live(SMALL, *flags("hub"))
    live(SMALL, *flags("2"))
    controller, shard = tmp_path / "hub", tmp_path / "2"
    assert (status("hub")["shards_missing"], status("2")["controller"]) == ([1], "connected")
    assert [each["shard"] for each in call(controller, endpoints={"to": "all"})] == ["1/2"] * 2 + [
        "2/2"
    ] * 2 + ["1/2"] * 2
    assert [each["endpoint"] for each in call(shard, endpoints={"to": "all"})] == ["0x00010002", "0x00010003"]

    # Both the request and the response are larger than the broker's messages.
    call(
        controller,
        start={"name": "x", "message": request(*[write(b"\x02" * 200)] * 6, read(1500)), "to": "0x00010002"},
    )
    assert eventually(lambda: rows(controller, "SELECT outcome FROM members")[0][0]) == "SUCCESS"
    call(shard, fault=json.dumps({"fault": "power_cut", "to": "0x00010003", "for": "1h"}))
    assert call(shard, show={"to": "0x00010003"})["state"] == "off"
    eventually(lambda: status("hub")["powered"] == 1)
    assert call(shard, unlock={"to": "all"}) == {"endpoints": 2, "unlocked": []}

    for state, command, words in [
        (shard, {"start": {}}, "ask the controller"),
        (shard, {"endpoints": {"to": "0x00010000"}}, "shard 2/2 has nothing of"),
        (controller, {"show": {"to": "0x00010002"}}, "ask the shard"),
        (controller, {"unlock": {"to": "all"}}, "ask the shard"),
        (controller, {"advance": {"duration_us": 1}}, "system clock"),
    ]:
        with pytest.raises(InputError, match=words):
            call(state, **command)
    assert "ask the controller" in fleetctl("campaign", "list", "--state", "2", status=2).stderr
    assert "differ in: seed" in fleetctl("up", *flags("1"), "--seed", 5, status=2).stderr
    assert "differ in: seed" in status("hub")["last_refusal"]
    assert "another controller" in fleetctl("up", *flags("hub"), "--state", "rival", status=2).stderr
    kill(shard)
    assert "with another state" in fleetctl("up", *flags("2"), "--state", "blank", status=2).stderr
    assert "the state of shard 2/2" in fleetctl("up", "--state", "2", status=2).stderr


def test_a_shard_that_came_first_stops_when_it_is_refused(live, broker, flags, tmp_path):
    broker.start()
    live(SMALL, *flags("1"))
    live(SMALL.replace("6", "7"), *flags("hub"))
    eventually(lambda: "error: the controller refuses shard 1/2" in (tmp_path / "1/fleet.log").read_text())
    assert "differ in: endpoints" in (tmp_path / "1/fleet.log").read_text()
    assert not (tmp_path / "1/control.sock").exists()


@pytest.mark.accept
@pytest.mark.timeout(600)
def test_a_kill_is_never_taken_for_a_restore(live, fleetctl, broker, flags, status, tmp_path):
    text = "metering: true\nradio: {loss: 20%, time_delay: 0s}\nendpoints: [{count: 20}]"
    broker.start()
    for name in ("hub", "1"):
        live(text, *flags(name, of=1))
    program = {"name": "x", "message": request("numRetries: 20 retryDelay: 1", read(2000)), "to": "all"}
    for turn in range(8):
        name = ("hub", "1")[turn % 2]
        eventually(lambda: status("hub")["joined"])
        id_ = call(tmp_path / "hub", start=program | {"policy": {"on_busy": "replace"}})["campaign"]
        time.sleep(turn * 0.07)
        kill(tmp_path / name)
        live(text, *flags(name, of=1))
    fleetctl("campaign", "wait", id_, "--state", "hub")
    assert "last_refusal" not in status("hub")


def test_a_password_and_mutual_tls(live, fleetctl, broker, flags, status, tmp_path):
    key, cert = tmp_path / "key.pem", tmp_path / "cert.pem"
    make = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -subj /CN=test"
    names = "-addext", "subjectAltName=IP:127.0.0.1"
    subprocess.run([*make.split(), *names, "-keyout", key, "-out", cert], check=True, capture_output=True)
    tls = "--tlsverify", "--tlscert", cert, "--tlskey", key, "--tlscacert", cert
    broker.start("--user", "ann", "--pass", "hunter2", *tls)
    tls = "--nats-ca", cert, "--nats-cert", cert, "--nats-key", key
    live(SMALL, *flags("hub"), *tls, env={"EMCM_NATS_USER": "ann", "EMCM_NATS_PASSWORD": "hunter2"})
    live(SMALL, *flags("1"), *tls, "--nats", broker.url.replace("//", "//ann:hunter2@"))
    assert status("1")["controller"] == "connected"
    wrong = fleetctl("up", *flags("2"), *tls, "--nats", broker.url.replace("//", "//ann:hunter3@"), status=3)
    assert "Authorization Violation" in wrong.stderr
    assert "certificate verify failed" in fleetctl("up", *flags("2"), status=3).stderr
    assert "--nats-cert" in fleetctl("up", *flags("2"), "--nats-ca", cert, status=3).stderr
    # The broker's refusal races with its hanging up.
    url = broker.url.replace("//", "//ann:hunter3@")
    for settings in [load_settings(url, "emcm", cert, cert, key), load_settings(url, "emcm", cert)] * 20:
        with pytest.raises(UnreachableError):
            event_loop.run(Connection(settings, Mock(), None).open())
    kept = [path.read_bytes() for path in tmp_path.glob("*/fleet.*")]
    assert b"hunter" not in b"".join(kept) + (json.dumps(status("1")) + wrong.stderr).encode()


def test_metering_crosses_the_backhaul(live, fleetctl, broker, flags, tmp_path):
    broker.start()
    text = f"metering: true\nexports: [{{every: 1d, wait: 0s, folder: out}}]\n{SMALL}"
    for name in ("hub", "1"):
        live(text, *flags(name, of=1))
    eventually(lambda: rows(tmp_path / "hub", "SELECT count(*) FROM meter_records") == [(6,)])
    assert len(json.loads(fleetctl("ping", "--to", "all", "--state", "hub", "--json").stdout)) == 6

    # Only the controller exports. Its clock can't be advanced, so its export is put back by a day.
    assert rows(tmp_path / "1", "SELECT name FROM export_progress") == []
    fleetctl("down", "--state", "hub")
    with closing(sqlite3.connect(tmp_path / "hub/fleet.db")) as database, database:
        database.execute("UPDATE export_progress SET written_us = written_us - 86400000000")
    live(text, *flags("hub", of=1))
    eventually(lambda: list(tmp_path.glob("out/readings.*.csv")))
