"""Each MultiSpeak method, called with plain XML. Every message is validated if the schemas are there."""

import asyncio
import re
import zlib
from datetime import datetime
from decimal import Decimal

import pytest
from aiohttp import web
from lxml import etree

from emcm.fleet.file import parse_fleet_config
from emcm.kernel.clock import HOUR
from emcm.kernel.errors import InputError
from emcm.mdms.multispeak import service
from emcm.mdms.outbox import waiting
from emcm.mdms.receiver import summarise
from emcm.mdms.soap import unwrap
from tests.helpers.mdms import (
    I210,
    KV2C,
    MULTISPEAK,
    SGM,
    Receiver,
    envelope,
    head_end_test,
    nested,
    run_head_end,
    serial,
    texts,
    until,
    validated,
)

NO_START = "0001-01-01T00:00:00"
NO_END = "9999-12-31T23:59:59.9999999"
PASSWORD = 's3cr&t<"word'


def request(method, **children):
    content = "".join(nested(name, value) for name, value in children.items())
    return envelope(f'<{method} xmlns="{MULTISPEAK}">{content}</{method}>')


async def call(head_end, method, **children):
    return validated(await head_end.post(request(method, **children), "/multispeak"))


async def fault_of(head_end, method, **children):
    _, answer = await head_end.send(request(method, **children), "/multispeak")
    return answer.findtext(".//faultstring")


async def pages_of(head_end, method, **children):
    """Return each page of an answer, with the number of objects that it says remain."""
    pages = []
    last_sent = ""
    while not pages or pages[-1][1]:
        page = await call(head_end, method, **children, lastReceived=last_sent)
        header = page.find(".//{*}MultiSpeakMsgHeader")
        pages.append((page, int(header.get("ObjectsRemaining"))))
        last_sent = header.get("LastSent")
    return pages


def meters_and_remaining(pages):
    return [(list(dict.fromkeys(texts(page, "meterNo"))), remaining) for page, remaining in pages]


def values(answer):
    """Return the endpoint, time, quantity and value of each reading in a message."""
    return [
        (
            read.findtext("{*}deviceID"),
            int(datetime.fromisoformat(value.findtext("{*}dateTime")).timestamp()) * 1_000_000,
            value.findtext("{*}name"),
            Decimal(value.findtext("{*}value")),
        )
        for read in answer.iter("{*}meterRead")
        for value in read.iter("{*}readingValue")
    ]


async def stored_values(head_end, *ids):
    return [
        (id_, each.time_us, each.quantity, each.value)
        for id_ in ids
        for each in await head_end.stored_readings(id_)
    ]


def name_of(message):
    return etree.QName(message.find("{*}Body/*")).localname


def named(receiver, name):
    return [each for each in receiver.taken if name_of(each) == name]


def identifiers(*ids):
    return "".join(nested("meterIdentifier/meterNo", serial(each)) for each in ids)


async def test_the_methods_that_answer_from_stored_readings(tmp_path, monkeypatch):
    async def work(head_end):
        everyone = [serial(each) for each in (SGM, KV2C, I210)]
        assert len(texts(await call(head_end, "GetMethods"), "string")) == 12
        assert texts(await call(head_end, "PingURL"), "errorObject") == []
        all_time = {"startDate": NO_START, "endDate": NO_END}
        for method, more in (
            ("GetAMRSupportedMeters", {}),
            ("GetLatestReadings", {}),
            ("GetReadingsByDate", all_time),
        ):
            pages = await pages_of(head_end, method, **more)
            assert meters_and_remaining(pages) == [(everyone[:2], 1), (everyone[2:], 0)], method
        stored = await stored_values(head_end, SGM, KV2C, I210)
        assert [each for page, _ in pages for each in values(page)] == stored

        of_one = await stored_values(head_end, KV2C)
        for start, end in (
            (NO_START, NO_END),
            ("0001-01-01T00:00:00+14:00", "9999-12-31T23:59:59-06:00"),
            ("2027-01-01T00:00:00Z", NO_START),
        ):
            answer = await call(head_end, "GetReadingsByMeterNo", meterNo=KV2C, startDate=start, endDate=end)
            assert values(answer) == of_one
        newest_energy = [value for _, _, quantity, value in stored if quantity == "energy_delivered"]
        latest = await call(head_end, "GetLatestReadingByMeterNo", meterNo=serial(I210))
        assert Decimal(texts(latest, "readingValue/value")[0]) in newest_energy[-2:]

        half_hour = {"startDate": "2027-01-04T22:30:00Z", "endDate": "2027-01-04T17:00:00-06:00"}
        times = texts(await call(head_end, "GetReadingsByDate", **half_hour), "readingDate")
        assert (min(times)[11:16], max(times)[11:16]) == ("22:30", "23:00")
        long_ago = await pages_of(
            head_end, "GetReadingsByDate", startDate=NO_START, endDate="2000-01-01T00:00:00Z"
        )
        assert meters_and_remaining(long_ago) == [([], 0)]

        monkeypatch.setattr(service, "_READINGS_PER_PAGE", 1)
        pages = await pages_of(head_end, "GetReadingsByDate", **all_time)
        assert meters_and_remaining(pages) == [(everyone[:1], 2), (everyone[1:2], 1), (everyone[2:], 0)]
        assert [each for page, _ in pages for each in values(page)] == stored

        for children, cause in (
            ({"startDate": NO_START}, "the range is missing"),
            (
                {"startDate": "2027-01-05T00:00:00Z", "endDate": "2027-01-04T00:00:00Z"},
                "the range is missing",
            ),
            ({"startDate": "0002-01-01T00:00:00Z", "endDate": NO_END}, "startDate: '0002"),
            ({"startDate": "0001", "endDate": NO_END}, "not a date"),
            ({**all_time, "lastReceived": "nobody"}, "lastReceived"),
            ({**all_time, "meterNo": KV2C}, "does not understand 'meterNo'"),
        ):
            assert cause in await fault_of(head_end, "GetReadingsByDate", **children)

    await run_head_end(tmp_path, work, "page_size: 2", warm="3h", speed=1)


@head_end_test(mdms="multispeak_to: URL")
async def test_reads_and_relays(head_end):
    numbers = nested("string", serial(KV2C)) + nested("string", "nobody")
    answer = await call(head_end, "InitiateMeterReadByMeterNumber", meterNos=numbers, transactionID="read")
    assert [each.get("objectID") for each in answer.iter("{*}errorObject")] == ["nobody"]
    result = values(await head_end.result("read"))
    assert len(result) > 4
    assert set(result) <= set(await stored_values(head_end, KV2C))
    for action, state in (("Disconnect", "Disconnect"), ("Arm", "Armed"), ("Connect", "Connect")):
        event = nested("connectDisconnectEvent", nested("meterNo", SGM) + nested("loadActionCode", action))
        await call(head_end, "InitiateConnectDisconnect", cdEvents=event, transactionID=action)
        assert texts(await head_end.result(action), "stateChange") == [action]
        assert texts(await call(head_end, "GetCDMeterState", meterNo=SGM), "GetCDMeterStateResult") == [state]
    await head_end.published()


@head_end_test(mdms="deliver_to: URL")
async def test_outage_detection_tells_an_answer_from_silence(head_end):
    head_end.fleet.radio.cut_power(int(KV2C, 16), HOUR)
    await head_end.advance("1m")
    numbers = "".join(nested("string", each) for each in (serial(SGM), serial(KV2C), "nobody"))
    for token, expiry_s in (("default", 0), ("limited", 90)):
        answer = await call(
            head_end,
            "InitiateOutageDetectionEventRequest",
            meterNos=numbers,
            requestDate=NO_START,
            transactionID=token,
            expirationTime=expiry_s,
        )
        assert [each.get("objectID") for each in answer.iter("{*}errorObject")] == ["nobody"]
        await head_end.advance("3m")
        await head_end.published()
        results = head_end.receiver.answering(token)
        assert sorted((*texts(each, "meterNo"), *texts(each, "outageEventType")) for each in results) == [
            (serial(SGM), "PowerOn"),
            (serial(KV2C), "NoResponse"),
        ]


@head_end_test(mdms="")
async def test_outage_detection_needs_somewhere_to_answer(head_end):
    answer = await call(head_end, "InitiateOutageDetectionEventRequest", meterNos=nested("string", SGM))
    assert "nowhere to send" in answer.find(".//{*}errorObject").get("errorString")


@head_end_test(mdms="multispeak_to: URL")
async def test_a_demand_reset_is_answered_as_in_release_0_1_and_then_by_a_meter_event(head_end):
    await call(head_end, "InitiateDemandReset", meterIDs=identifiers(KV2C, I210), transactionID="reset")
    await head_end.advance("1m")
    await head_end.published()
    receiver = head_end.receiver
    assert [name_of(each) for each in receiver.answering("reset")] == ["ReadingChangedNotification"] * 2
    summaries = [
        summarise(unwrap(etree.tostring(each))) for each in named(receiver, "MeterEventNotification")
    ]
    done, refused = sorted(summaries, key=lambda summary: summary["meter"])
    assert (done["meter"], done["correlation"], done["events"][0]["type"]) == (
        KV2C,
        "reset",
        "Demand reset occurred",
    )
    assert (refused["meter"], refused["correlation"]) == (I210, "reset")
    assert [(event["type"], event["reason"][:7]) for event in refused["events"]] == [("error", "REFUSED")]


async def test_a_receiver_that_lacks_meter_events_goes_on_getting_readings(tmp_path):
    fault = envelope("<s:Fault><faultstring>no such method</faultstring></s:Fault>")
    receiver = Receiver()
    receiver.respond = lambda raw: web.Response(status=500, text=fault) if b"MeterEvent" in raw else None

    async def work(head_end):
        await call(head_end, "InitiateDemandReset", meterIDs=identifiers(KV2C))
        await until(lambda: any(b"MeterEvent" in raw for raw in receiver.offered))
        await call(
            head_end, "InitiateMeterReadByMeterNumber", meterNos=nested("string", KV2C), transactionID="r"
        )
        await head_end.result("r")
        await head_end.fleet.committed()
        [outbox] = await waiting(head_end.fleet.store)
        assert [(each["message"], each["cause"]) for each in outbox["held"]] == [
            ("MeterEventNotification", "no such method")
        ]
        receiver.respond = lambda _: None
        await head_end.outbox_emptied()
        assert len(named(receiver, "MeterEventNotification")) == 1

    await run_head_end(tmp_path, work, "multispeak_to: URL", receiver=receiver)


@head_end_test(mdms="multispeak_to: URL, multispeak_meter_events: false")
async def test_meter_events_can_be_turned_off(head_end):
    await call(head_end, "InitiateDemandReset", meterIDs=identifiers(KV2C), transactionID="reset")
    await head_end.result("reset")
    assert {name_of(each) for each in await head_end.published()} == {"ReadingChangedNotification"}


async def test_credentials_are_added_when_sending_and_kept_nowhere(tmp_path, monkeypatch, capsys):
    def quote_back(raw):
        if b"MultiSpeakMsgHeader" not in raw:
            return None
        fault = etree.Element("faultstring")
        as_sent = re.search(rb'Pwd=".*?"', raw)[0].decode()
        fault.text = f"{as_sent} or {PASSWORD} is wrong"
        return web.Response(status=500, text=envelope(nested("s:Fault", etree.tostring(fault).decode())))

    async def be_refused(head_end):
        while not any(each["held"] for each in await waiting(head_end.fleet.store)):
            await asyncio.sleep(0.02)
        return await head_end.fleet.store.read(
            "SELECT * FROM mdms_outbox JOIN mdms_holds USING (dialect, number)"
        )

    keys = "deliver_to: URL, multispeak_to: URL, multispeak_user: head, multispeak_password_env: PASSWORD"
    one_meter = "[{meter: {profile: kv2c}}]"
    monkeypatch.setenv("PASSWORD", PASSWORD)
    receiver = Receiver()
    receiver.respond = quote_back
    [(*_, compressed, cause)] = await run_head_end(
        tmp_path, be_refused, keys, one_meter, "20m", receiver=receiver
    )
    assert cause == 'Pwd="***" or *** is wrong'
    assert b"Pwd" not in zlib.decompress(compressed)
    assert "s3cr" not in capsys.readouterr().err
    assert not any(b"s3cr" in path.read_bytes() for path in tmp_path.glob("state/fleet.*"))

    # The message that was held goes with the new password.
    monkeypatch.setenv("PASSWORD", "corrected")
    keys += ", multispeak_company: 'Light & Power'"
    for message in await run_head_end(
        tmp_path, lambda head_end: head_end.published(), keys, one_meter, "20m"
    ):
        header = message.find(".//{*}MultiSpeakMsgHeader")
        if header is None:
            assert b"corrected" not in etree.tostring(message)
        else:
            assert [header.get(each) for each in ("UserID", "Pwd", "Company")] == [
                "head",
                "corrected",
                "Light & Power",
            ]
            assert "corrected" not in str(summarise(unwrap(etree.tostring(message))))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("multispeak_password_env: HOME", "does nothing without 'multispeak_user'"),
        ("multispeak_user: me, multispeak_password_env: swordfish", "multispeak_password_env: .* is not set"),
        ("multispeak_user: 'me:swordfish'", "can't name a user"),
        ("multispeak_company: ''", "is empty"),
        ("deliver_timeout: 0s", "from 100ms to 1h"),
    ],
)
def test_bad_settings_name_their_cause(keys, message):
    with pytest.raises(InputError, match=f"fleet.yaml:3: .*{message}") as caught:
        parse_fleet_config(f"metering: true\nendpoints: [{{}}]\nmdms: {{listen: localhost:1, {keys}}}")
    assert "swordfish" not in str(caught.value)
