"""The head-end does only what it was plainly asked, and says only what it knows."""

import pytest
from aiohttp import web

from emcm.controller.metering import queries
from emcm.kernel.clock import HOUR, SECOND
from emcm.mdms.mapping_file import load_codes, parse_codes, to_yaml
from emcm.mdms.outbox import waiting
from emcm.mdms.requests import MdmsRequest, control_request
from tests.helpers.mdms import (
    I210,
    KV2C,
    MULTISPEAK,
    SGM,
    Receiver,
    control,
    envelope,
    get,
    head_end_test,
    refs,
    result_and_errors,
    run_head_end,
    serial,
    texts,
    until,
)

DISCONNECT = "3.31.6.68"
KWH = "0.0.1.1.0.12.0.0.0.3.72"
TWO_RELAYS = "[{count: 2, meter: {profile: sgm3000}}]"


def multispeak(method, content):
    return envelope(f'<{method} xmlns="{MULTISPEAK}">{content}</{method}>')


def switch(content, attributes=""):
    event = f"<connectDisconnectEvent {attributes}><loadActionCode>Open</loadActionCode>{content}"
    return multispeak("InitiateConnectDisconnect", f"<cdEvents>{event}</connectDisconnectEvent></cdEvents>")


def set_serial(head_end, id_, text):
    registry = head_end.fleet.controller.metering.registry
    record = registry.record(int(id_, 16))
    record.device.serial = text
    registry.save(int(id_, 16), record)


async def commands_run(head_end):
    await head_end.advance("6m")
    return [each for each in await queries.events(head_end.fleet.store) if "request" in each.detail]


@head_end_test(endpoints=TWO_RELAYS, mdms="")
async def test_a_cim_request_that_is_not_fully_understood_is_refused(head_end):
    def with_more(markup):
        return control(DISCONNECT).replace("</EndDeviceControl>", f"{markup}</EndDeviceControl>")

    def timed(markup):
        return with_more(f"<primaryDeviceTiming>{markup}</primaryDeviceTiming>")

    later = "2027-06-01T00:00:00Z"
    set_serial(head_end, KV2C, "65536")
    for body, cause in (
        (control("3.8.6.61", timing=f"<strat>{later}</strat>"), "did you mean 'start'"),
        (control("3.8.6.61", timing="<start/>"), "start is empty"),
        (control("3.8.6.61", timing=later), "interval holds text"),
        (with_more(f"<scheduledInterval><start>{later}</start></scheduledInterval>"), "scheduledInterval"),
        (with_more("<secondaryDeviceTiming><duration>5</duration></secondaryDeviceTiming>"), "secondary"),
        (timed("<randomisation>start</randomisation>"), "randomise"),
        (with_more("<UsagePoints><mRID>7</mRID></UsagePoints>"), "UsagePoints"),
        (with_more('<EndDeviceControlType ref="3.31.6.42"/>'), "more than one"),
        (control(DISCONNECT, f"<mRID>{SGM}</mRID><mRID>{KV2C}</mRID>"), "more than one mRID"),
        (control(DISCONNECT, f"<mRID>{SGM}<b/>1</mRID>"), "only text"),
        (control(DISCONNECT, "<mRID>65536</mRID>"), f"serial at {KV2C}"),
        (
            control(
                DISCONNECT, f"<Names><name>{serial(SGM)}</name></Names><Names><name>65536</name></Names>"
            ),
            "not at",
        ),
        (control(DISCONNECT).replace("</Verb>", "</Verb><Verb>cancel</Verb>"), "verb 'cancel'"),
        (get(SGM, times="<Starttime>2027-01-04T21:00:00Z</Starttime>"), "did you mean 'StartTime'"),
        (get(SGM, times="<GetMeterReadings><ReadingType/></GetMeterReadings>"), "has no code"),
        (get(SGM, header="<AsyncReplyFlag>yes</AsyncReplyFlag>"), "true or false"),
        (get(SGM).replace("<ID>", '<ID objectType="UsagePoint">'), "UsagePoint"),
        (get(""), "no meter has"),
    ):
        answer = await head_end.post(body)
        assert result_and_errors(answer)[0] == "FAILED", cause
        assert cause in texts(answer, "reason")[0]
    demanding = control(DISCONNECT).replace("<s:Header>", '<s:Header><DryRun s:mustUnderstand="1"/>')
    assert "DryRun" in (await head_end.send(demanding))[1].findtext(".//faultstring")
    assert await commands_run(head_end) == []


@head_end_test(endpoints=TWO_RELAYS, mdms="")
async def test_a_multispeak_request_that_is_not_fully_understood_is_refused(head_end):
    number = f"<meterNo>{serial(SGM)}</meterNo>"
    gas = f"<meterIDs><meterIdentifier>{number}<serviceType>Gas</serviceType></meterIdentifier></meterIDs>"
    for body, cause in (
        (switch(f"<meterNumber>{serial(KV2C)}</meterNumber>", f'objectID="{SGM}"'), "did you mean 'meterNo'"),
        (switch("<meterNo/>", f'objectID="{SGM}"'), "no meter has"),
        (switch(f"<meterID>{serial(KV2C)}</meterID>{number}"), "not at"),
        (switch(f"{number}<loadActionCode>Connect</loadActionCode>"), "more than one"),
        (switch(f"{number}<powerLimitationValue>2.5</powerLimitationValue>"), "can't limit"),
        (multispeak("InitiateDemandReset", gas), "only electric"),
        (multispeak("GetLatestReadings", f"<lastRecieved>{SGM}</lastRecieved>"), "lastReceived"),
    ):
        _, answer = await head_end.send(body, "/multispeak")
        errors = [each.get("errorString") for each in answer.iter("{*}errorObject")]
        assert cause in (answer.findtext(".//faultstring") or errors[0])
    assert await commands_run(head_end) == []


@head_end_test(endpoints=TWO_RELAYS, mdms="")
async def test_a_serial_that_has_turned_up_at_a_second_endpoint_switches_neither(head_end):
    assert result_and_errors(await head_end.post(get(serial(SGM)))) == ("OK",)
    set_serial(head_end, KV2C, serial(SGM))
    answer = await head_end.post(control(DISCONNECT, f"<Names><name>{serial(SGM)}</name></Names>"))
    assert "share the serial" in texts(answer, "reason")[0]


@head_end_test(warm="70m")
async def test_a_type_that_the_meter_did_not_give_is_an_error(head_end):
    ninth_tier = "0.0.1.1.0.12.0.9.0.3.72"
    hourly = "7.0.4.1.0.12.0.0.0.3.72"
    assert result_and_errors(await head_end.post(get(KV2C, types=[ninth_tier]))) == ("FAILED", "2.6")
    since = "<StartTime>2027-01-04T22:00:00Z</StartTime>"
    assert result_and_errors(await head_end.post(get(KV2C, types=[hourly], times=since))) == ("FAILED", "2.6")
    some = await head_end.post(get(KV2C, types=[KWH, ninth_tier]))
    assert (result_and_errors(some), refs(some, "ReadingType")) == (("PARTIAL", "2.6"), [KWH])
    later = "<AsyncReplyFlag>1</AsyncReplyFlag><CorrelationID>later</CorrelationID>"
    await head_end.post(get(KV2C, types=[ninth_tier], header=later))
    assert refs(await head_end.result("later"), "EndDeviceEventType") == ["3.21.16.85"]


@head_end_test(mdms="", warm="3h")
async def test_an_exchanged_meter_is_not_given_the_readings_of_the_one_before(head_end):
    async def values(method, more=""):
        answer = await head_end.post(multispeak(method, f"<meterNo>{number}</meterNo>{more}"), "/multispeak")
        return texts(answer, "readingValue/value")

    span = "<startDate>2027-01-04T00:00:00Z</startDate><endDate>2027-01-06T00:00:00Z</endDate>"
    number = serial(I210)
    assert await values("GetLatestReadingByMeterNo")
    assert await values("GetReadingsByMeterNo", span)
    number = "NEW"
    set_serial(head_end, I210, number)
    assert await values("GetLatestReadingByMeterNo") == await values("GetReadingsByMeterNo", span) == []


@head_end_test()
async def test_a_command_that_may_have_run_is_called_neither_failed_nor_done(head_end):
    address = int(SGM, 16)
    head_end.fleet.radio.cell_of[address].access_point.jam(address, head_end.fleet.clock.now_us + HOUR)
    for token in ("silent", "unknown"):
        await head_end.post(control(DISCONNECT, token=token))
    [_, (request,)] = await head_end.fleet.store.read("SELECT request FROM mdms_promises ORDER BY 1")
    registry = head_end.fleet.controller.metering.registry
    registry.add_event(address, registry.now_s, "relay", request=request, status="UNKNOWN", relay=0)
    registry.add_event(address, registry.now_s, "demand_reset", status="UNKNOWN", scheduled=True)
    await head_end.advance("20m")
    await head_end.outbox_emptied()
    for token, status in (("unknown", "UNKNOWN"), ("silent", "UNDELIVERED")):
        [result] = head_end.receiver.answering(token)
        assert (refs(result, "EndDeviceEventType"), texts(result, "value")[0]) == (["3.31.16.0.0"], status)
    assert ["3.8.16.0"] in [refs(each, "EndDeviceEventType") for each in head_end.receiver.taken]


def test_a_whole_mapping_file_with_no_unknown_results_gets_the_default_ones():
    lines = to_yaml(load_codes("default")).splitlines()
    text = "\n".join(line for line in lines if "_unknown:" not in line)
    assert parse_codes(text, "codes.yaml") == load_codes("default")


async def test_a_control_is_not_run_again_after_a_restart(tmp_path):
    async def ask(head_end):
        await head_end.post(control("3.8.6.61"))
        await head_end.advance("500ms")
        head_end.fleet.controller_host.restart(SECOND)
        await head_end.advance("1s")

    async def count(head_end):
        await head_end.outbox_emptied()
        return [event.detail["status"] for event in await commands_run(head_end)]

    await run_head_end(tmp_path, ask)
    assert await run_head_end(tmp_path, count) == ["OK"]


@head_end_test()
async def test_a_request_id_that_a_restart_lost_files_no_result_under_the_first_request(head_end):
    [dispatcher] = head_end.fleet.controller_host.subscribers
    address = int(SGM, 16)
    dispatcher.submit(
        [address], control_request("disconnect"), MdmsRequest("cim", "disconnect", correlation_id="lost")
    )
    head_end.fleet.controller_host.restart(SECOND)
    await head_end.advance("1m")
    await head_end.fleet.controller.metering.requests.ask([address], control_request("connect"))
    await head_end.outbox_emptied()
    assert [refs(each, "EndDeviceEventType") for each in head_end.receiver.answering("lost")] == [
        ["3.31.16.0.0"]
    ]


def test_a_request_is_stored_as_release_0_1_stored_it():
    stored = (
        '{"dialect": "cim", "name": "read", "number": 2, "token": "caf\\u00e9", "tracking": null,'
        ' "types": ["1.2"], "bare": [true, false], "until_us": 5}'
    )
    request = MdmsRequest("cim", "read", 2, "café", None, ("1.2",), (True, False), 5)
    assert (request.to_json(), MdmsRequest.from_json(stored)) == (stored, request)


@pytest.mark.parametrize(
    "answer",
    [
        "<html><body>Please sign in</body></html>",
        envelope("<R><Reply><Result>FAILED</Result></Reply>" + " " * (1 << 20) + "</R>"),
        envelope("<R><Out><Reply><Result>PARTIAL</Result></Reply></Out></R>"),
        envelope('<R><Result><errorObject objectID="1"/></Result></R>'),
    ],
    ids=["sign-in page", "too long", "partial", "error with no text"],
)
async def test_a_message_stays_in_the_outbox_until_an_answer_says_that_it_was_taken(tmp_path, answer):
    receiver = Receiver()
    receiver.respond = lambda _: web.Response(text=answer)

    async def work(head_end):
        await until(lambda: len(receiver.offered) > len(set(receiver.offered)), 20)
        assert await waiting(head_end.fleet.store)
        receiver.respond = lambda _: web.Response(text=envelope(""))
        await head_end.outbox_emptied()

    await run_head_end(tmp_path, work, endpoints="[{meter: {profile: i210}}]", warm="20m", receiver=receiver)


async def test_a_fault_that_quotes_our_secrets_is_logged_without_them(tmp_path, monkeypatch, capsys):
    def quote_back(_):
        said = f"swordfish, {receiver.headers[-1]['Authorization']} and opensesame are wrong"
        return web.Response(
            status=500, text=envelope(f"<s:Fault><faultstring>{said}</faultstring></s:Fault>")
        )

    async def work(_):
        await until(lambda: len(receiver.offered) > len(set(receiver.offered)))

    monkeypatch.setenv("PASSWORD", "swordfish")
    receiver = Receiver()
    receiver.respond = quote_back
    async with receiver.listening():
        keys = f"deliver_to: '{receiver.url}?code=opensesame', deliver_password_env: PASSWORD"
        await run_head_end(tmp_path, work, keys, warm="20m")
    assert "***, Basic *** and *** are wrong" in capsys.readouterr().err
    assert not any(b"opensesame" in path.read_bytes() for path in tmp_path.glob("state/fleet.db*"))
