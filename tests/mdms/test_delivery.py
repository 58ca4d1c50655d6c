"""Whatever a receiver answers, and whatever happens to the settings, a message stays until it is taken."""

import asyncio
import re
import socket
import struct
import zlib
from collections import Counter, defaultdict
from contextlib import asynccontextmanager, suppress

import pytest
from aiohttp import web
from lxml import etree

from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.kernel.clock import HOUR
from emcm.mdms import soap
from emcm.mdms.outbox import waiting
from tests.helpers.mdms import KV2C, Receiver, control, envelope, refs, run_head_end, until, validated

MIB = 1 << 20
FAILED = "<R><Reply><Result>FAILED</Result></Reply></R>"


def http(body, status="200 OK", length=None):
    head = f"HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {length or len(body)}"
    return f"{head}\r\n\r\n{body}".encode()


RESET = "reset"
RESET_AFTER_HEADERS = "reset after the headers"
SILENCE = "silence"
# With no length, the answer ends when the connection does.
ONLY_HEADERS = b"HTTP/1.0 200 OK\r\n\r\n"
TAKEN = http("")
BAD_ANSWERS = [
    http("<!DOCTYPE html><html><body><form>Please sign in</form></body></html>"),
    http(envelope(" " * MIB + FAILED)),
    http(envelope("<errorObject/>")),
    RESET,
    SILENCE,
]


@asynccontextmanager
async def raw_receiver(answer_to):
    """Yield the URL of a receiver that sends `answer_to(body)` as it is, or resets, or says nothing."""
    conversations = set()

    async def converse(reader, writer):
        conversations.add(asyncio.current_task())
        try:
            with suppress(ConnectionError, asyncio.IncompleteReadError, asyncio.CancelledError):
                head = await reader.readuntil(b"\r\n\r\n")
                answer = answer_to(await reader.readexactly(int(re.search(rb"Length: (\d+)", head)[1])))
                if answer == RESET_AFTER_HEADERS:
                    writer.write(ONLY_HEADERS)
                if answer in (RESET, RESET_AFTER_HEADERS):
                    no_linger = struct.pack("ii", 1, 0)
                    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)
                elif answer == SILENCE:
                    await reader.read()
                else:
                    writer.write(answer)
                    await writer.drain()
        finally:
            writer.close()
            conversations.discard(asyncio.current_task())

    async with await asyncio.start_server(converse, "127.0.0.1", 0) as server:
        try:
            yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/"
        finally:
            for conversation in conversations:
                conversation.cancel()
            await asyncio.gather(*conversations)


def queue_of(raw):
    """Return the dialect and the meter of a message."""
    return b"MultiSpeakMsgHeader" in raw, re.search(rb">(0x\w{8})<", raw)[1]


def by_queue(raws):
    queues = defaultdict(list)
    for raw in raws:
        queues[queue_of(raw)].append(raw)
    return queues


async def queued_messages(head_end):
    await head_end.fleet.committed()
    rows = await head_end.fleet.store.read("SELECT envelope FROM mdms_outbox ORDER BY number")
    return [zlib.decompress(compressed) for (compressed,) in rows]


@pytest.mark.parametrize(
    ("count", "duration"),
    [(2, "35m"), pytest.param(40, "6h", marks=[pytest.mark.accept, pytest.mark.timeout(900)])],
)
async def test_every_message_arrives_in_order_whatever_the_receiver_answers(tmp_path, count, duration):
    """Each meter gets the five bad answers in turn, with one or two of them before each acceptance."""
    turns = [*BAD_ANSWERS[:2], TAKEN, *BAD_ANSWERS[2:4], TAKEN, BAD_ANSWERS[4], ONLY_HEADERS]
    offers = Counter()
    taken = []
    expected = {}

    def answer_to(raw):
        if not expected:
            return RESET
        answer = turns[offers[queue_of(raw)] % len(turns)]
        offers[queue_of(raw)] += 1
        if answer in (TAKEN, ONLY_HEADERS):
            taken.append(raw)
        return answer

    async def work(head_end):
        for address in head_end.fleet.specs:
            head_end.fleet.radio.cut_power(address, HOUR // 10)
        await head_end.advance("10m")
        expected.update(by_queue(await queued_messages(head_end)))
        everything = {raw for raws in expected.values() for raw in raws}
        await until(lambda: everything <= set(taken), 800)

    async with raw_receiver(answer_to) as url:
        keys = f"deliver_to: '{url}', multispeak_to: '{url}', deliver_timeout: 500ms"
        endpoints = f"[{{count: {count}, meter: {{profile: kv2c}}}}]"
        await run_head_end(tmp_path, work, keys, endpoints, warm=duration, speed=1)

    # An acceptance that came too late for the head end is followed by a repeat.
    arrived = by_queue(dict.fromkeys(taken))
    assert len(expected) == 2 * count
    for queue, raws in expected.items():
        assert offers[queue] >= len(turns)
        assert arrived[queue][: len(raws)] == raws
    for raw in taken:
        validated(etree.fromstring(raw))


async def test_each_kind_of_bad_answer_holds_the_message_and_is_shown_and_logged(tmp_path, capsys):
    fault = envelope("<s:Fault><faultstring>no such\n\tmeter</faultstring></s:Fault>")
    not_whole = "the connection ended without a whole HTTP answer"
    cases = [
        (BAD_ANSWERS[0], "HTTP 200, with an answer that is not SOAP"),
        (http(" " * (MIB + 1) + envelope(FAILED)), "HTTP 200, with an answer that is too long to read"),
        (http("<errorObject/>"), "HTTP 200, with an answer that is not SOAP"),
        (BAD_ANSWERS[2], "an errorObject"),
        (http("", length=100), not_whole),
        (http(fault), "no such meter"),
        (b"220 mail service ready\r\n", not_whole),
        (http(envelope(""), "503 Busy"), "HTTP 503"),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nnonsense\r\n", not_whole),
        (b"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nContent-Length: 3\r\n\r\nabc", not_whole),
        (RESET, "Connection reset by peer"),
        (RESET_AFTER_HEADERS, "Connection reset by peer"),
        (SILENCE, "the receiver did not answer in time"),
    ]
    addresses = [f"0x{0x10000 + index:08x}" for index in range(len(cases))]
    answers = {address.encode(): answer for address, (answer, _) in zip(addresses, cases, strict=True)}
    expected = {address: cause for address, (_, cause) in zip(addresses, cases, strict=True)}

    async def work(head_end):
        registry = head_end.fleet.controller.metering.registry
        for address in head_end.fleet.specs:
            registry.add_event(address, registry.now_s, "sag")
        shown = {}
        with suppress(TimeoutError):
            async with asyncio.timeout(30):
                while shown != expected:
                    await asyncio.sleep(0.05)
                    outboxes = await waiting(head_end.fleet.store)
                    shown = {held["endpoint"]: held["cause"] for each in outboxes for held in each["held"]}
        assert shown == expected

    async with raw_receiver(lambda raw: answers[queue_of(raw)[1]]) as url:
        endpoints = f"[{{count: {len(cases)}, meter: {{profile: i210}}}}]"
        await run_head_end(
            tmp_path, work, f"deliver_to: '{url}', deliver_timeout: 500ms", endpoints, warm="1s"
        )
    assert re.search(r'refused.*cause="no such meter" endpoint=0x00010005 id=\w{8}-', capsys.readouterr().err)


@pytest.mark.parametrize(
    ("answer", "refusal"),
    [
        (envelope("<R><Reply><Result>OK</Result></Reply></R>"), None),
        (envelope("<R><RResult/></R>"), None),
        (envelope("<R><Result>failed</Result></R>"), "FAILED"),
        (envelope("<R><RResult>FAILED</RResult></R>"), "FAILED"),
        (envelope("<R><Reply><ReplyCode>ERROR</ReplyCode></Reply></R>"), "ERROR"),
        (envelope("<R><s:Fault/></R>"), "a SOAP fault"),
        (envelope("<R/>", header='<errorObject errorString="no"/>'), "no"),
    ],
)
def test_a_refusal_counts_wherever_it_stands(answer, refusal):
    assert soap.find_refusal(answer.encode()) == refusal


async def test_messages_that_always_break_the_receiver_do_not_starve_the_other_meters(tmp_path):
    """The first nine meters, one more than there are senders, each have an older message than the tenth."""
    receiver = Receiver()
    receiver.respond = lambda raw: None if b"0x00010009" in raw else web.Response(status=502)

    async def work(head_end):
        registry = head_end.fleet.controller.metering.registry
        for address in sorted(head_end.fleet.specs):
            registry.add_event(address, registry.now_s, "sag")
        await until(lambda: any(refs(each, "EndDeviceEventType") for each in receiver.taken), 30)

    await run_head_end(
        tmp_path, work, endpoints="[{count: 10, meter: {profile: i210}}]", warm="1s", receiver=receiver
    )


async def schedule_a_demand_reset(head_end):
    await head_end.post(control("3.8.6.61", f"<mRID>{KV2C}</mRID>", "<start>2027-01-04T22:20:00Z</start>"))
    await head_end.advance("1m")


async def results_of_the_reset(head_end):
    # No later message may be needed to set the result going.
    await asyncio.wait_for(head_end.outbox_emptied(), 20)
    return [refs(each, "EndDeviceEventType") for each in head_end.receiver.answering("c1")]


TWO_METERS = "[{count: 2, meter: {profile: kv2c}}]"


async def test_a_result_waits_while_the_settings_have_no_url(tmp_path, capsys):
    await run_head_end(tmp_path, schedule_a_demand_reset, endpoints=TWO_METERS)
    await run_head_end(tmp_path, lambda head_end: head_end.advance("30m"), "", TWO_METERS)
    await run_head_end(tmp_path, lambda head_end: head_end.advance("1s"), "", TWO_METERS, warm="1s")
    assert "have no URL to go to" in capsys.readouterr().err
    assert await run_head_end(tmp_path, results_of_the_reset, endpoints=TWO_METERS) == [["3.8.16.61"]]


async def test_a_result_is_sent_even_if_its_command_ended_in_virtual_time(tmp_path):
    await run_head_end(tmp_path, schedule_a_demand_reset, endpoints=TWO_METERS)
    config = parse_fleet_config(f"metering: true\nendpoints: {TWO_METERS}")
    async with open_fleet(config, tmp_path / "state") as fleet:
        await fleet.advance(HOUR)
    assert await run_head_end(tmp_path, results_of_the_reset, endpoints=TWO_METERS) == [["3.8.16.61"]]
    assert await run_head_end(tmp_path, results_of_the_reset, endpoints=TWO_METERS) == []


async def test_the_result_of_an_endpoint_that_has_left_the_fleet_is_unknown(tmp_path):
    await run_head_end(tmp_path, schedule_a_demand_reset, endpoints=TWO_METERS)
    only_the_first = "[{meter: {profile: kv2c}}]"
    assert await run_head_end(tmp_path, results_of_the_reset, endpoints=only_the_first, warm="6m") == [
        ["3.8.16.0"]
    ]
