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
    Inbox,
    control,
    envelope,
    get,
    on_site,
    refs,
    serial,
    site_test,
    texts,
    until,
    verdict,
)

OFF, KWH = "3.31.6.68", "0.0.1.1.0.12.0.0.0.3.72"
TWO_RELAYS = "[{count: 2, meter: {profile: sgm3000}}]"


def multispeak(method, content):
    return envelope(f'<{method} xmlns="{MULTISPEAK}">{content}</{method}>')


def switch(content, attributes=""):
    event = f"<connectDisconnectEvent {attributes}><loadActionCode>Open</loadActionCode>{content}"
    return multispeak("InitiateConnectDisconnect", f"<cdEvents>{event}</connectDisconnectEvent></cdEvents>")


def set_serial(site, id_, text):
    office = site.fleet.controller.metering.registry
    record = office.record(int(id_, 16))
    record.device.serial = text
    office.save(int(id_, 16), record)


async def commands_run(site):
    await site.advance("6m")
    return [each for each in await queries.events(site.fleet.store) if "request" in each.detail]


@site_test(endpoints=TWO_RELAYS, mdms="")
async def test_a_cim_request_that_is_not_fully_understood_is_refused(site):
    def with_more(markup):
        return control(OFF).replace("</EndDeviceControl>", f"{markup}</EndDeviceControl>")

    def timed(markup):
        return with_more(f"<primaryDeviceTiming>{markup}</primaryDeviceTiming>")

    later = "2027-06-01T00:00:00Z"
    set_serial(site, KV2C, "65536")
    for body, cause in (
        (control("3.8.6.61", timing=f"<strat>{later}</strat>"), "did you mean 'start'"),
        (control("3.8.6.61", timing="<start/>"), "start is empty"),
        (control("3.8.6.61", timing=later), "interval holds text"),
        (with_more(f"<scheduledInterval><start>{later}</start></scheduledInterval>"), "scheduledInterval"),
        (with_more("<secondaryDeviceTiming><duration>5</duration></secondaryDeviceTiming>"), "secondary"),
        (timed("<randomisation>start</randomisation>"), "randomise"),
        (with_more("<UsagePoints><mRID>7</mRID></UsagePoints>"), "UsagePoints"),
        (with_more('<EndDeviceControlType ref="3.31.6.42"/>'), "more than one"),
        (control(OFF, f"<mRID>{SGM}</mRID><mRID>{KV2C}</mRID>"), "more than one mRID"),
        (control(OFF, f"<mRID>{SGM}<b/>1</mRID>"), "only text"),
        (control(OFF, "<mRID>65536</mRID>"), f"serial at {KV2C}"),
        (
            control(OFF, f"<Names><name>{serial(SGM)}</name></Names><Names><name>65536</name></Names>"),
            "not at",
        ),
        (control(OFF).replace("</Verb>", "</Verb><Verb>cancel</Verb>"), "verb 'cancel'"),
        (get(SGM, times="<Starttime>2027-01-04T21:00:00Z</Starttime>"), "did you mean 'StartTime'"),
        (get(SGM, times="<GetMeterReadings><ReadingType/></GetMeterReadings>"), "GetMeterReadings"),
        (get(SGM, header="<AsyncReplyFlag>yes</AsyncReplyFlag>"), "true or false"),
        (get(SGM).replace("<ID>", '<ID objectType="UsagePoint">'), "UsagePoint"),
        (get(""), "no meter has"),
    ):
        answer = await site.post(body)
        assert verdict(answer)[0] == "FAILED", cause
        assert cause in texts(answer, "reason")[0]
    demanding = control(OFF).replace("<s:Header>", '<s:Header><DryRun s:mustUnderstand="1"/>')
    assert "DryRun" in (await site.send(demanding))[1].findtext(".//faultstring")
    assert await commands_run(site) == []


@site_test(endpoints=TWO_RELAYS, mdms="")
async def test_a_multispeak_request_that_is_not_fully_understood_is_refused(site):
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
        _, answer = await site.send(body, "/multispeak")
        errors = [each.get("errorString") for each in answer.iter("{*}errorObject")]
        assert cause in (answer.findtext(".//faultstring") or errors[0])
    assert await commands_run(site) == []


@site_test(endpoints=TWO_RELAYS, mdms="")
async def test_a_serial_that_has_turned_up_at_a_second_endpoint_switches_neither(site):
    assert verdict(await site.post(get(serial(SGM)))) == ("OK",)
    set_serial(site, KV2C, serial(SGM))
    answer = await site.post(control(OFF, f"<Names><name>{serial(SGM)}</name></Names>"))
    assert "share the serial" in texts(answer, "reason")[0]


@site_test(warm="70m")
async def test_a_type_that_the_meter_did_not_give_is_an_error(site):
    ninth_tier, hourly = "0.0.1.1.0.12.0.9.0.3.72", "7.0.4.1.0.12.0.0.0.3.72"
    assert verdict(await site.post(get(KV2C, types=[ninth_tier]))) == ("FAILED", "2.6")
    since = "<StartTime>2027-01-04T22:00:00Z</StartTime>"
    assert verdict(await site.post(get(KV2C, types=[hourly], times=since))) == ("FAILED", "2.6")
    some = await site.post(get(KV2C, types=[KWH, ninth_tier]))
    assert (verdict(some), refs(some, "ReadingType")) == (("PARTIAL", "2.6"), [KWH])
    later = "<AsyncReplyFlag>1</AsyncReplyFlag><CorrelationID>later</CorrelationID>"
    await site.post(get(KV2C, types=[ninth_tier], header=later))
    assert refs(await site.result("later"), "EndDeviceEventType") == ["3.21.16.85"]


@site_test(mdms="", warm="3h")
async def test_an_exchanged_meter_is_not_given_the_readings_of_the_one_before(site):
    async def values(method, more=""):
        answer = await site.post(multispeak(method, f"<meterNo>{number}</meterNo>{more}"), "/multispeak")
        return texts(answer, "readingValue/value")

    span = "<startDate>2027-01-04T00:00:00Z</startDate><endDate>2027-01-06T00:00:00Z</endDate>"
    number = serial(I210)
    assert await values("GetLatestReadingByMeterNo")
    assert await values("GetReadingsByMeterNo", span)
    number = "NEW"
    set_serial(site, I210, number)
    assert await values("GetLatestReadingByMeterNo") == await values("GetReadingsByMeterNo", span) == []


@site_test()
async def test_a_command_that_may_have_run_is_called_neither_failed_nor_done(site):
    address = int(SGM, 16)
    site.fleet.radio.cell_of[address].access_point.jam(address, site.fleet.clock.now_us + HOUR)
    for token in ("silent", "unknown"):
        await site.post(control(OFF, token=token))
    [_, (request,)] = await site.fleet.store.read("SELECT request FROM mdms_promises ORDER BY 1")
    office = site.fleet.controller.metering.registry
    office.note(address, office.now_s, "relay", request=request, status="UNKNOWN", relay=0)
    office.note(address, office.now_s, "demand_reset", status="UNKNOWN", scheduled=True)
    await site.advance("20m")
    await site.drained()
    for token, status in (("unknown", "UNKNOWN"), ("silent", "UNDELIVERED")):
        [result] = site.inbox.answering(token)
        assert (refs(result, "EndDeviceEventType"), texts(result, "value")[0]) == (["3.31.16.0.0"], status)
    assert ["3.8.16.0"] in [refs(each, "EndDeviceEventType") for each in site.inbox.taken]


def test_a_whole_mapping_file_with_no_unknown_results_gets_the_default_ones():
    lines = to_yaml(load_codes("default")).splitlines()
    text = "\n".join(line for line in lines if "_unknown:" not in line)
    assert parse_codes(text, "codes.yaml") == load_codes("default")


async def test_a_control_is_not_run_again_after_a_restart(tmp_path):
    async def ask(site):
        await site.post(control("3.8.6.61"))
        await site.advance("500ms")
        site.fleet.controller_host.restart(SECOND)
        await site.advance("1s")

    async def count(site):
        await site.drained()
        return [event.detail["status"] for event in await commands_run(site)]

    await on_site(tmp_path, ask)
    assert await on_site(tmp_path, count) == ["OK"]


@site_test()
async def test_a_request_id_that_a_restart_lost_files_no_result_under_the_first_request(site):
    [dispatcher], address = site.fleet.controller_host.subscribers, int(SGM, 16)
    dispatcher.promise(
        [address], control_request("disconnect"), MdmsRequest("cim", "disconnect", token="lost")
    )
    site.fleet.controller_host.restart(SECOND)
    await site.advance("1m")
    await site.fleet.controller.metering.requests.ask([address], control_request("connect"))
    await site.drained()
    assert [refs(each, "EndDeviceEventType") for each in site.inbox.answering("lost")] == [["3.31.16.0.0"]]


def test_an_errand_is_stored_as_release_0_1_stored_it():
    stored = (
        '{"dialect": "cim", "name": "read", "number": 2, "token": "caf\\u00e9", "tracking": null,'
        ' "types": ["1.2"], "bare": [true, false], "until_us": 5}'
    )
    errand = MdmsRequest("cim", "read", 2, "café", None, ("1.2",), (True, False), 5)
    assert (errand.to_json(), MdmsRequest.from_json(stored)) == (stored, errand)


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
    inbox = Inbox()
    inbox.respond = lambda _: web.Response(text=answer)

    async def work(site):
        await until(lambda: len(inbox.offered) > len(set(inbox.offered)), 20)
        assert await waiting(site.fleet.store)
        inbox.respond = lambda _: web.Response(text=envelope(""))
        await site.drained()

    await on_site(tmp_path, work, endpoints="[{meter: {profile: i210}}]", warm="20m", inbox=inbox)


async def test_a_fault_that_quotes_our_secrets_is_logged_without_them(tmp_path, monkeypatch, capsys):
    def quote_back(_):
        said = f"swordfish, {inbox.headers[-1]['Authorization']} and opensesame are wrong"
        return web.Response(
            status=500, text=envelope(f"<s:Fault><faultstring>{said}</faultstring></s:Fault>")
        )

    async def work(_):
        await until(lambda: len(inbox.offered) > len(set(inbox.offered)))

    monkeypatch.setenv("PASSWORD", "swordfish")
    inbox = Inbox()
    inbox.respond = quote_back
    async with inbox.listening():
        keys = f"deliver_to: '{inbox.url}?code=opensesame', deliver_password_env: PASSWORD"
        await on_site(tmp_path, work, keys, warm="20m")
    assert "***, Basic *** and *** are wrong" in capsys.readouterr().err
    assert not any(b"opensesame" in path.read_bytes() for path in tmp_path.glob("state/fleet.db*"))
