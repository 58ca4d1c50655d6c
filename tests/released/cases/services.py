"""States of fleets that talk over the network: to an MDMS, to Prometheus, and to their shards."""

import json
import re
import socket
import subprocess
from contextlib import ExitStack
from xml.etree import ElementTree

from .comparing import APPROXIMATE
from .session import NATS_SERVER, fetch, wait_until
from .states import ANY_TIME, tables_in

ROLES = {"hub": "--role controller", "one": "--role shard --shard 1/2", "two": "--role shard --shard 2/2"}


def make_mdms(session):
    """Fill the outbox while the receiver is away, and schedule a control."""
    session.copy_samples("mdms")
    session.variables["RECEIVER"] = absent_receiver(session)
    session.fill_in("fleet.yaml")
    with session.live_fleet() as status:
        session.run("clock advance 20m")
        _post(session, status, "cim", "cim-disconnect.xml")
        _post(session, status, "cim", "cim-scheduled-reset.xml")
        _post(session, status, "multispeak", "multispeak-read.xml")
        session.run("clock advance 15m")
    session.save("mdms")


def resume_mdms(session):
    session.copy_samples("mdms")
    session.restore("mdms")
    session.note_json("mdms outbox")
    session.variables["RECEIVER"] = session.serve(
        "mdms receive --listen 127.0.0.1:0 --jsonl", "received.jsonl"
    )
    session.fill_in("fleet.yaml")
    with session.live_fleet("--metrics 127.0.0.1:0") as status:
        session.run("clock advance 31m")
        wait_until(lambda: session.ask("mdms outbox") == [])
        _note_messages(session)
        for route, name in (("cim", "cim-load-profile.xml"), ("multispeak", "multispeak-latest.xml")):
            answer = ElementTree.fromstring(_post(session, status, route, name))
            session.note(f"elements of the answer to {name}", "items", sorted({e.tag for e in answer.iter()}))
        methods = ElementTree.fromstring(_post(session, status, "multispeak", "multispeak-methods.xml"))
        session.note("MultiSpeak methods", "items", [each.text for each in methods.findall(".//{*}string")])
        _note_metrics(session, status)


def make_shards(session):
    """Stop all three with a campaign done, another scheduled, and a third half way down."""
    session.copy_samples("shards")
    # Shards run on the system clock, and a state from the future is refused. So this one is made in the past.
    session.environment["PYTHONPATH"] = str(session.folder / "clock-in-2024")
    _start_broker(session)
    with ExitStack() as stack:
        for state in ROLES:
            stack.enter_context(_role(session, state, "slow-radio.yaml"))
        session.run("campaign start first.yaml --state hub")
        session.run("campaign wait 1 --state hub")
        session.run("campaign start scheduled.yaml --to scheduled --state hub")
        wait_until(lambda: _each_shard_has(session, "waiting"))
        session.run("campaign start long.yaml --to downloading --state hub")
        wait_until(lambda: _each_shard_has(session, "receiving"))
    assert [each["pending"] for each in session.ask("campaign list --state hub")] == [0, 2, 2]
    for state in ROLES:
        session.save(f"shards-{state}", state)


def resume_shards(session):
    session.copy_samples("shards")
    _start_broker(session)
    with ExitStack() as stack:
        statuses = {}
        for state in ROLES:
            session.restore(f"shards-{state}", state)
            statuses[state] = stack.enter_context(_role(session, state, "fleet.yaml"))
        for campaign in (2, 3):
            session.note_json(f"campaign wait {campaign} --timeout 90s --state hub")
            session.note_json(f"campaign results {campaign} --state hub", rule=ANY_TIME)
        session.run("campaign start read-tables.yaml --state hub")
        session.run("campaign wait 4 --timeout 90s --responses tables.jsonl --state hub")
        session.note("tables", "values", tables_in(session.read_json_lines("tables.jsonl")))
        session.note_keys("status --state hub")
        session.note_keys("status --state one")
        session.note_keys("endpoint list --state hub")
        _note_metrics(session, statuses["hub"])


def absent_receiver(session):
    """Give the URL of a port that the session holds, and on which nothing listens."""
    port = session.enter_context(socket.socket())
    port.bind(("127.0.0.1", 0))
    return f"http://127.0.0.1:{port.getsockname()[1]}/"


def _post(session, status, route, name):
    code, answer = fetch(f"{status['mdms'].rstrip('/')}/{route}", (session.folder / name).read_bytes())
    assert code == 200, answer
    return answer


def _note_messages(session):
    # Delivery is at least once, and a receiver drops a repeat by its id.
    messages = [each for each in session.read_json_lines("received.jsonl") if not each["repeat"]]
    for message in messages:
        del message["id"]
        for reading in message.get("readings", ()):
            reading[APPROXIMATE] = float(reading.pop("value"))
    session.note("delivered messages", "items", messages)


def _note_metrics(session, status):
    """Note the type of each metric, and the names of its labels."""
    _, text = fetch(status["metrics"])
    metrics = set(re.findall(r"^# TYPE (emcm_\w+ \w+)", text, re.MULTILINE))
    for name, labels in re.findall(r"^(emcm_\w+)\{(.*)\}", text, re.MULTILINE):
        metrics |= {f"{name} by {label}" for label in re.findall(r'(\w+)="', labels)}
    # The client library adds a `_created` series of its own accord.
    session.note("metrics", "items", sorted(each for each in metrics if "_created" not in each))


def _start_broker(session):
    """Start nats-server on a port of its own choice, which it writes to a file."""
    session.start(
        [NATS_SERVER, "--addr=127.0.0.1", "--port=-1", "--ports_file_dir=."], stderr=subprocess.DEVNULL
    )
    ports = wait_until(lambda: "".join(path.read_text() for path in session.folder.glob("*.ports")))
    session.variables["NATS"] = json.loads(ports)["nats"][0]


def _role(session, state, fleet_file):
    metrics = "--metrics 127.0.0.1:0" if state == "hub" else ""
    return session.live_fleet(f"{ROLES[state]} --nats $NATS -f {fleet_file} {metrics}", state)


def _each_shard_has(session, endpoint_state):
    lists = [session.ask(f"endpoint list --state {shard}") for shard in ("one", "two")]
    return all(endpoint_state in {each["state"] for each in endpoints} for endpoints in lists)
