"""The standard's form of a get means the same as the Request's own children, and nothing in it is skipped."""

import asyncio
from functools import partial

import pytest
from lxml import etree

from emcm.kernel.clock import HOUR
from emcm.mdms import soap
from emcm.mdms.mapping_file import SHIPPED
from tests.helpers.mdms import (
    I210,
    KV2C,
    MULTISPEAK,
    SGM,
    envelope,
    get,
    head_end_test,
    nested,
    refs,
    result_and_errors,
    run_head_end,
    serial,
    standard_get,
    texts,
    validated,
)

PING = "1.23.5.18"
RELAY_STATE = "3.31.6.11"
POWER_QUALITY = "12.0.0.0.2.19.0.0.0.0.0"
SET = "0.0.4.0.0.0.2.{}.0.0.0".format
# Forward kWh, its first tier, its 15-minute intervals, peak demand, and the voltage of phase A.
TYPES_OF_2011 = (
    "0.0.0.1.1.1.12.0.0.0.0.0.0.0.0.3.72.0",
    "0.0.0.1.1.1.12.0.0.0.0.1.0.0.0.3.72.0",
    "0.0.2.4.1.1.12.0.0.0.0.0.0.0.0.3.72.0",
    "0.8.0.6.1.1.8.0.0.0.0.0.0.0.0.3.38.0",
    "0.0.0.12.0.1.54.0.0.0.0.0.0.0.128.0.29.0",
)
TYPES = {
    "default": (
        "0.0.1.1.0.12.0.0.0.3.72",
        "0.0.1.1.0.12.0.1.0.3.72",
        "2.0.4.1.0.12.0.0.0.3.72",
        "0.8.6.1.0.8.0.0.0.3.38",
        "0.0.12.0.0.54.0.0.128.0.29",
    ),
    "2011": TYPES_OF_2011,
    "2013": (TYPES_OF_2011[0], "0.0.0.9.1.1.12.0.0.0.0.1.0.0.0.3.72.0", *TYPES_OF_2011[2:]),
}
KWH, _, QUARTER_HOURS, _, VOLTS = TYPES["default"]
FIRST_HOUR = "2027-01-04T22:00:00Z", "2027-01-04T23:00:00Z"
SEVENTEEN_INTERVALS = "2027-01-04T18:45:00Z", "2027-01-04T23:00:00Z"
LONG_AGO = "2020-01-01T00:00:00Z", "2020-01-01T01:00:00Z"
LATER = "<AsyncReplyFlag>true</AsyncReplyFlag><CorrelationID>{}</CorrelationID>".format
OK = ("OK",)


def device(id_):
    return nested("EndDevice/mRID", id_)


def period(span, path="TimeSchedule/scheduleInterval"):
    return nested(path, f"<start>{span[0]}</start><end>{span[1]}</end>")


def every_form(ids, types, span):
    """Return one get in the Request's own children, and in both spellings of the standard's form."""
    times = f"<StartTime>{span[0]}</StartTime><EndTime>{span[1]}</EndTime>" if span else ""
    forms = [get(*ids, types=types, times=times)]
    for name, range_path in (("mRID", "TimeSchedule/scheduleInterval"), ("Names/name", "Reading/timePeriod")):
        children = [nested(f"EndDevice/{name}", id_ if name == "mRID" else serial(id_)) for id_ in ids]
        for code in types:
            is_status = code in (PING, RELAY_STATE)
            children.append(nested("EndDeviceEvents/category" if is_status else f"ReadingType/{name}", code))
        forms.append(standard_get(*children, period(span, range_path) if span else ""))
    return forms


def codes_in(answer):
    return refs(answer, "ReadingType") + refs(answer, "EndDeviceEventType")


def substance(answer):
    """Return all of an answer that does not move on between one read of a meter and the next."""
    blocks = [etree.tostring(each) for each in answer.iter("{*}IntervalBlocks")]
    return result_and_errors(answer), texts(answer, "Meter/mRID"), codes_in(answer), blocks


async def answer_to(head_end, body):
    """Post a request, and hurry the fleet on until it is answered."""
    call = asyncio.ensure_future(head_end.post(body))
    while not (await asyncio.wait([call], timeout=0.005))[0]:
        await head_end.advance("2s")
    return validated(call.result())


async def check_forms(head_end, ids, types, span, result, codes=(), among_more=False):
    forms = every_form(ids, types, span)
    first, *others = await asyncio.gather(*(answer_to(head_end, body) for body in forms))
    assert result_and_errors(first) == result, types
    if among_more:
        assert set(codes) < set(codes_in(first)), types
    else:
        assert codes_in(first) == list(codes), types
    assert [substance(each) for each in others] == [substance(first)] * 2, types
    return first


@pytest.mark.parametrize("mapping", SHIPPED)
async def test_each_row_of_the_request_table_has_one_answer_in_every_form(tmp_path, mapping):
    kwh, tier, intervals, demand, volts = TYPES[mapping]

    async def work(head_end):
        check = partial(check_forms, head_end)
        # Load profile
        for types in ([], [SET(1)], [SET(0)]):
            await check([KV2C], types, FIRST_HOUR, OK, [intervals], among_more=True)
        answer = await check([KV2C], [intervals], FIRST_HOUR, OK, [intervals])
        stored = [each for each in await head_end.stored_readings(KV2C) if each.kind == "interval"]
        energy = [f"{each.value:f}" for each in stored if each.quantity == "energy_delivered"]
        assert texts(answer, "IntervalReadings/value") == energy[-4:]
        await check([KV2C], [SET(4)], FIRST_HOUR, ("FAILED", "2.6"))
        await check([KV2C], [], SEVENTEEN_INTERVALS, ("FAILED", "3.3"))
        # Power quality
        assert kwh not in codes_in(await check([KV2C], [POWER_QUALITY], None, OK, [volts], among_more=True))
        await check([I210], [POWER_QUALITY], None, ("FAILED", "2.6"))
        # Billing
        assert volts not in codes_in(await check([KV2C], [], None, OK, [kwh, tier, demand], among_more=True))
        await check([KV2C], [kwh, tier], None, OK, [kwh, tier])
        await check([KV2C], ["9.9.9"], None, ("FAILED", "2.6"))
        await check([KV2C, I210], [demand], None, ("PARTIAL", "2.6"), [demand])
        await check(["0x0badf00d", I210], [kwh], None, ("PARTIAL", "2.4"), [kwh])
        # Both at once
        mixed = await check([KV2C], [volts, kwh], None, OK, [kwh, volts])
        assert texts(mixed, "Meter/mRID") == [KV2C]
        await check([KV2C], [POWER_QUALITY, kwh], None, OK, [kwh, volts], among_more=True)
        await check([I210], [volts, kwh], None, ("PARTIAL", "2.6"), [kwh])
        # Status
        await check([SGM], [RELAY_STATE], None, OK, ["3.31.0.42" if mapping == "2013" else "3.31.18.42.0"])
        await check([SGM], [PING], None, OK, ["1.23.18.244"])
        head_end.fleet.radio.cut_power(int(SGM, 16), HOUR)
        await head_end.advance("1m")
        await check([SGM], [PING], None, OK, ["1.23.18.85"])
        await head_end.published()

    await run_head_end(tmp_path, work, f"mapping: {mapping}, deliver_to: URL", warm="61m")


@head_end_test(endpoints="[{group: homes, count: 2, meter: {profile: sgm3000}}, {meter: {profile: i210}}]")
async def test_groups_and_what_real_clients_add(head_end):
    kwh = nested("ReadingType/mRID", KWH)
    for name in ("mRID", "Names/name"):
        answer = await answer_to(
            head_end, standard_get(nested(f"EndDeviceGroup/{name}", "homes"), device(SGM), kwh)
        )
        assert (texts(answer, "Meter/mRID"), codes_in(answer)) == (["0x00010000", "0x00010001"], [KWH] * 2)
    named = f"<mRID>5d0c-77</mRID><Names><name>{KWH}</name>{nested('NameType/name', 'ReadingType')}</Names>"
    nil = '<TimeSchedule xmlns:i="http://www.w3.org/2001/XMLSchema-instance" i:nil="true"/>'
    body = standard_get(nested("ReadingType", named), nil, options=f"<ID>{I210}</ID>")
    assert codes_in(await answer_to(head_end, body.replace("GetMeterReadings#", "other"))) == [KWH]

    await head_end.post(
        standard_get(device(SGM), kwh, nested("ReadingType/mRID", VOLTS), header=LATER("both"))
    )
    await head_end.advance("1m")
    await head_end.published()
    assert sorted(map(codes_in, head_end.receiver.answering("both"))) == [[KWH], [VOLTS]]


@head_end_test(mdms="")
async def test_what_would_change_the_answer_is_refused(head_end):
    def option(name, value):
        return f"<Option><name>{name}</name><value>{value}</value></Option>"

    hour = period(FIRST_HOUR)
    ping = nested("EndDeviceEvents/category", PING)
    for children, options, code, cause in (
        (nested("UsagePoint/mRID", "7"), "", "1.0", "'UsagePoint' in GetMeterReadings"),
        (nested("ReadingQuality/ReadingQualityType", "1.0.0"), "", "1.0", "'ReadingQuality'"),
        (nested("Reading/reason", "billing"), "", "1.0", "'reason' in Reading"),
        (nested("TimeSchedule/recurrencePeriod", "900"), "", "1.0", "'recurrencePeriod'"),
        (nested("ReadingType/unit", "72"), "", "1.0", "'unit' in ReadingType"),
        (nested("EndDeviceEvents/createdDateTime", FIRST_HOUR[0]), "", "1.0", "'createdDateTime'"),
        (hour.replace("scheduleInterval", "scheduledInterval"), "", "1.0", "did you mean 'scheduleInterval'"),
        ("<TimeSchedule/>", "", "1.0", "no scheduleInterval/start"),
        (nested("Reading/timePeriod/end", FIRST_HOUR[1]), "", "1.0", "no timePeriod/start"),
        (period(FIRST_HOUR[::-1]), "", "1.0", "range is empty"),
        (hour + period(LONG_AGO), "", "1.0", "more than one time range"),
        (hour, f"<StartTime>{LONG_AGO[0]}</StartTime>", "1.0", "more than one time range"),
        (f'<ReadingType ref="{KWH}"/>', "", "1.0", "has no code"),
        (nested("ReadingType", nested("mRID", KWH) + nested("Names/name", VOLTS)), "", "1.0", "is both"),
        ("<EndDeviceEvents/>", "", "1.0", "no category"),
        (nested("EndDeviceGroup/mRID", "nowhere"), "", "1.0", "no group"),
        ("", "<GetMeterReadings/>", "1.0", "more than one GetMeterReadings"),
        ("", option("Source", "stoerd"), "1.0", "did you mean 'stored'"),
        ("", option("Source", "stored") + option("Source", "meter"), "1.0", "more than once"),
        ("", option("Quality", "good"), "1.0", "no option"),
        (nested("EndDeviceEvents/category", "3.31.6.68"), "", "2.6", "not a status request"),
        (nested("EndDeviceEvents/category", KWH), "", "2.6", "not a status request"),
        (nested("ReadingType/Names/name", "kWh"), "", "2.6", "'kWh' is not a reading type"),
        (nested("ReadingType/mRID", QUARTER_HOURS), "", "2.6", "no time range"),
        (nested("ReadingType/mRID", KWH) + hour, "", "2.6", "with a time range"),
        (ping + hour, "", "2.6", "status request can't"),
        (ping + nested("ReadingType/mRID", KWH), "", "2.6", "status request can't"),
        (ping, option("Source", "stored"), "2.6", "status request can't"),
    ):
        answer = await head_end.post(standard_get(device(SGM), children, options=options))
        assert (result_and_errors(answer), texts(answer, "Payload")) == (("FAILED", code), []), cause
        assert cause in texts(answer, "reason")[0]
    assert not [each for each in await head_end.stored_readings(SGM) if each.source == "on_demand"]


@head_end_test()
async def test_a_type_that_the_meter_lacks_is_an_error_even_in_an_empty_range(head_end):
    async def result(id_, types, span=None):
        return result_and_errors(await answer_to(head_end, every_form([id_], types, span)[1]))

    hourly = "7.0.4.1.0.12.0.0.0.3.72"
    assert await result(KV2C, [QUARTER_HOURS], LONG_AGO) == await result(KV2C, [], LONG_AGO) == OK
    assert await result(KV2C, [hourly], LONG_AGO) == ("FAILED", "2.6")
    distortion = "0.0.12.0.0.47.0.0.128.-2.151"
    assert await result(SGM, [POWER_QUALITY, distortion]) == ("PARTIAL", "2.6")


@head_end_test()
async def test_a_delivered_failure_has_the_errors_code(head_end):
    for code, children in (
        ("2.6", nested("ReadingType/mRID", SET(4)) + period(LONG_AGO)),
        ("3.3", period(SEVENTEEN_INTERVALS)),
    ):
        await head_end.post(standard_get(device(KV2C), children, header=LATER(code)))
        failure = validated(await head_end.result(code))
        details = dict(
            zip(texts(failure, "EndDeviceEventDetails/name"), texts(failure, "value"), strict=True)
        )
        assert (codes_in(failure), details["error"]) == (["3.21.16.85"], code)


@head_end_test(mdms="")
async def test_a_header_that_must_be_understood_gets_its_fault_in_both_interfaces_and_versions(head_end):
    wsse = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity-secext-1.0.xsd"
    token = nested("UsernameToken", "<Username>mdms</Username><Password>any</Password>")
    harmless = (
        f'<Security xmlns="{wsse}" s:mustUnderstand="1">{token}</Security>'
        f'<MultiSpeakMsgHeader xmlns="{MULTISPEAK}" s:mustUnderstand="true"/>'
        '<Action xmlns="http://www.w3.org/2005/08/addressing" s:mustUnderstand="1">any</Action>'
        '<Trace s:mustUnderstand="0"/><Trace s:mustUnderstand="false"/><Trace/>'
    )
    bodies = {"/cim": get(SGM, types=[PING]), "/multispeak": envelope(f'<PingURL xmlns="{MULTISPEAK}"/>')}

    async def send(path, version, headers):
        marked = bodies[path].replace("<s:Header>", f"<s:Header>{headers}").replace(soap.SOAP_11, version)
        status, answer = await head_end.send(
            marked, path, headers={"Content-Type": soap.CONTENT_TYPES[version]}
        )
        assert etree.QName(answer).namespace == version
        return status, *texts(answer, "faultcode"), *texts(answer, "Code/Value")

    for path in bodies:
        for version in (soap.SOAP_11, soap.SOAP_12):
            assert await send(path, version, harmless) == (200,)
            for mark in ('s:mustUnderstand="1"', 's:mustUnderstand=" true "', 'mustUnderstand="1"'):
                assert await send(path, version, f"{harmless}<DryRun {mark}/>") == (
                    500,
                    "soap:MustUnderstand",
                )
            status, code = await send(path, version, '</s:Header><s:Header><DryRun s:mustUnderstand="1"/>')
            assert (status, code) in ((500, "soap:Client"), (400, "soap:Sender"))
