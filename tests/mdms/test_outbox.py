"""Nothing that the controller stores is lost on its way to the receiver."""

import asyncio
import csv
import json
import os
import signal
import socket
import subprocess
import sys
import urllib.request
from collections import defaultdict
from datetime import datetime

import pytest
from aiohttp import web
from lxml import etree

from emcm.controller.metering import queries
from emcm.kernel.clock import HOUR, SECOND
from emcm.mdms.outbox import waiting
from tests.helpers.mdms import (
    EXAMPLES,
    KV2C,
    SGM,
    Receiver,
    control,
    envelope,
    get,
    head_end_test,
    refs,
    run_head_end,
    texts,
    until,
)


def by_meter(raws):
    found = defaultdict(list)
    for raw in raws:
        found[texts(etree.fromstring(raw), "mRID")[0]].append(raw)
    return found


@pytest.mark.parametrize("count", [2, pytest.param(100, marks=pytest.mark.accept)])
async def test_a_day_with_the_receiver_down_and_the_controller_killed(live, fleetctl, count):
    with socket.socket() as reserved:
        # Bound but not listening: nobody else can take the port, and connections are refused.
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        text = "start: 2027-01-04T06:00:00Z\nmetering: true\n"
        text += f"mdms: {{listen: '127.0.0.1:0', deliver_to: 'http://127.0.0.1:{port}/'}}\n"
        text += f"endpoints: [{{count: {count}, meter: {{profile: kv2c}}}}]"
        pid = live(text)
        fleetctl("clock", "advance", "11h", timeout=600)
        os.kill(pid, signal.SIGKILL)
        pid = live(text)
        fleetctl("clock", "advance", "788m", timeout=600)
        queued = json.loads(fleetctl("mdms", "outbox", "--json").stdout)[0]["messages"]
    assert queued >= 96 * count

    def die_before_the_answer(_):
        if len(receiver.offered) == queued // 2:
            os.kill(pid, signal.SIGKILL)

    receiver = Receiver()
    receiver.respond = die_before_the_answer
    async with receiver.listening(port):
        await until(lambda: len(receiver.offered) >= queued // 2, 400)
        await asyncio.to_thread(live, text)
        await until(lambda: len(set(receiver.offered)) >= queued, 400)
        await asyncio.to_thread(fleetctl, "down")

    ids = {
        raw: texts(tree, "MessageID")[0] for raw, tree in zip(receiver.offered, receiver.taken, strict=True)
    }
    assert len(receiver.offered) > len(ids) == len(set(ids.values())), (
        "repeats are the same bytes, with one id"
    )
    stored = defaultdict(list)
    arrived = defaultdict(list)
    for row in csv.DictReader(fleetctl("readings", "export").stdout.splitlines()):
        stored[row["endpoint"], row["kind"]].append((datetime.fromisoformat(row["time"]), row["value"]))
    for meter, raws in by_meter(ids).items():
        trees = [etree.fromstring(raw) for raw in raws]
        stamps = [datetime.fromisoformat(texts(tree, "Timestamp")[0]) for tree in trees]
        assert stamps == sorted(stamps)
        for kind, tag in (("interval", "IntervalReadings"), ("register", "Readings")):
            for one in (one for tree in trees for one in tree.iter("{*}" + tag)):
                time = datetime.fromisoformat(one.findtext("{*}timeStamp"))
                arrived[meter, kind].append((time, one.findtext("{*}value")))
    assert len(stored) == 2 * count
    assert {key: sorted(own) for key, own in arrived.items()} == {
        key: sorted(own) for key, own in stored.items()
    }


FAULT = envelope("<s:Fault><faultcode>s:Client</faultcode><faultstring>no</faultstring></s:Fault>")
FAILED = envelope("<Response><Reply><Result>FAILED</Result></Reply></Response>")


@pytest.mark.parametrize(
    ("status", "body"), [(500, FAULT), (200, FAILED), (413, "")], ids=["fault", "failed", "413"]
)
async def test_a_refused_message_holds_up_only_its_meter(tmp_path, status, body):
    receiver = Receiver()
    receiver.respond = lambda raw: web.Response(status=status, text=body) if SGM.encode() in raw else None

    async def work(head_end):
        await until(
            lambda: len(by_meter(receiver.offered)[KV2C]) >= 4 and len(by_meter(receiver.offered)[SGM]) >= 2
        )
        assert len(set(by_meter(receiver.offered)[SGM])) == 1
        receiver.respond = lambda _: None
        await head_end.outbox_emptied()
        stamps = [texts(each, "Timestamp")[0][:19] for each in receiver.taken if texts(each, "mRID") == [SGM]]
        assert len(stamps) >= 4
        assert stamps == sorted(stamps)
        assert len({texts(each, "MessageID")[0] for each in receiver.taken}) == len(receiver.taken)

    await run_head_end(tmp_path, work, warm="70m", receiver=receiver)


async def test_a_redirect_is_not_followed(tmp_path):
    async def work(head_end):
        await until(lambda: len(receiver.offered) > len(set(receiver.offered)))
        assert await waiting(head_end.fleet.store)

    async with Receiver().listening() as other:
        receiver = Receiver()
        receiver.respond = lambda _: web.Response(status=307, headers={"Location": other.url})
        await run_head_end(tmp_path, work, warm="20m", receiver=receiver)
    assert other.offered == []


async def test_an_acknowledged_request_gets_its_result_after_a_restart(tmp_path):
    async def ask(head_end):
        await head_end.post(control("3.8.6.61", timing="<start>2027-01-04T23:00:00Z</start>", token="reset"))
        await head_end.advance("1m")
        address = int(KV2C, 16)
        head_end.fleet.radio.cell_of[address].access_point.jam(address, head_end.fleet.clock.now_us + HOUR)
        await head_end.post(
            get(KV2C, header="<AsyncReplyFlag>1</AsyncReplyFlag><CorrelationID>read</CorrelationID>")
        )

    async def check_results(head_end):
        await head_end.outbox_emptied()
        results = [
            [refs(each, "EndDeviceEventType") for each in head_end.receiver.answering(t)]
            for t in ("reset", "read")
        ]
        assert results == [[["3.8.16.61"]], [["3.21.16.85"]]]
        await head_end.advance("25h")
        assert await head_end.fleet.store.read("SELECT * FROM mdms_promises") == []

    endpoints = "[{count: 2, meter: {profile: kv2c}}]"
    await run_head_end(tmp_path, ask, endpoints=endpoints)
    await run_head_end(tmp_path, check_results, endpoints=endpoints, warm="2h")


@head_end_test()
async def test_a_relay_command_is_not_called_failed_while_it_may_still_run(head_end):
    address = int(SGM, 16)
    head_end.fleet.radio.cell_of[address].access_point.jam(
        address, head_end.fleet.clock.now_us + 1200 * SECOND
    )
    await head_end.post(control("3.31.6.68", timing="<end>2027-01-05T02:00:00Z</end>"))
    await head_end.advance("3h")
    await head_end.outbox_emptied()
    assert [refs(each, "EndDeviceEventType") for each in head_end.receiver.answering("c1")] == [
        ["3.31.16.68.0"]
    ]


@head_end_test()
async def test_events_are_published_by_their_codes(head_end):
    await head_end.outbox_emptied()
    head_end.receiver.taken.clear()
    registry = head_end.fleet.controller.metering.registry
    address = int(SGM, 16)
    for name, state, detail in (
        ("sag", None, {"volts": ["88.0", "120.1"], "cause": "<b>&\x1b"}),
        ("swell", None, {}),
        ("momentary_outage", None, {"count": 1}),
        ("momentary_outage", None, {"count": 3}),
        *((flag, state, {}) for flag in ("flag_tamper", "flag_bypassed") for state in ("set", "clear")),
        ("crash", None, {}),
    ):
        registry.add_event(address, registry.now_s, name, state, **detail)
    await head_end.outbox_emptied()
    assert len(await queries.events(head_end.fleet.store, [address])) >= 9
    codes = (
        "6.38.17.223 6.38.17.248 6.26.13.165 6.26.13.166.3 3.33.1.257 3.33.9.257 3.0.1.79.110 3.0.9.79.110"
    )
    assert [
        code for each in head_end.receiver.taken for code in refs(each, "EndDeviceEventType")
    ] == codes.split()
    assert texts(head_end.receiver.taken[0], "value") == ["88.0 120.1", "<b>&\ufffd"]


def test_the_examples_work_with_the_receiver(live, fleetctl):
    command = [sys.executable, "-m", "emcm", "mdms", "receive", "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as receiver:
        try:
            text = (EXAMPLES / "fleet.yaml").read_text().replace(":8080", ":0")
            live(text.replace("http://127.0.0.1:8081/", receiver.stdout.readline().strip()), "--speed", 10)
            fleetctl("clock", "advance", "3h")
            url = json.loads(fleetctl("status", "--json").stdout)["mdms"]
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            awaited = set()
            for path in sorted(EXAMPLES.glob("*.xml")):
                answer = etree.parse(opener.open(f"{url}/{path.name.partition('-')[0]}", path.read_bytes()))
                assert texts(answer, "Result") in ([], ["OK"]), path
                assert b"errorString" not in etree.tostring(answer), path
                if "goes to the receiver" in path.read_text():
                    request = etree.parse(path)
                    awaited.update(texts(request, "CorrelationID") + texts(request, "transactionID"))
            assert len(awaited) == 8
            while awaited:
                line = receiver.stdout.readline()
                assert line
                assert "fail" not in line
                awaited.discard(line.rpartition("answers ")[2].strip())
        finally:
            receiver.terminate()
            receiver.communicate()
    assert receiver.returncode == 0
