"""An outside client, built on the public WSDLs, performs every operation. Every message is validated."""

import asyncio
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
import zeep
from lxml import etree

from emcm.controller.metering import queries
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import to_datetime
from tests.helpers.mdms import (
    I210,
    KV2C,
    SCHEMAS,
    SGM,
    head_end_test,
    needs_schemas,
    nested,
    refs,
    serial,
    standard_get,
    texts,
    validate_envelope,
)

pytestmark = needs_schemas
START = datetime(2027, 1, 4, 22, tzinfo=UTC)
KWH = "0.0.1.1.0.12.0.0.0.3.72"


class Validating(zeep.Plugin):
    def ingress(self, envelope, http_headers, operation):
        validate_envelope(envelope)
        return envelope, http_headers


def client(head_end, wsdl, path, binding=0):
    transport = zeep.Transport()
    transport.session.trust_env = False
    made = zeep.Client(str(SCHEMAS / wsdl), transport=transport, plugins=[Validating()])
    service = made.create_service(list(made.wsdl.bindings)[binding], head_end.url + path)
    return lambda operation, **arguments: asyncio.to_thread(service[operation], **arguments)


def getter(head_end):
    call = client(head_end, "cim/GetMeterReadings.wsdl", "/cim")

    def get(*ids, types=(), token="g", later=None, **times):
        header = {"Verb": "get", "Noun": "MeterReadings", "CorrelationID": token, "AsyncReplyFlag": later}
        options = [{"name": "ReadingType", "value": each} for each in types]
        return call("GetMeterReadings", Header=header, Request={"ID": list(ids), "Option": options, **times})

    return get


def meters(answer):
    return answer.Payload.MeterReadings.MeterReading


def errors(answer):
    return answer.Reply.Result, [each.code for each in answer.Reply.Error]


@head_end_test(warm="5h")
async def test_cim_reads(head_end):
    get = getter(head_end)
    everything = await get(SGM, serial(KV2C), token="a <b> & c")
    assert (errors(everything), everything.Header.CorrelationID) == (("OK", []), "a <b> & c")
    assert [(m.Meter.mRID, m.Meter.Names[0].name) for m in meters(everything)] == [
        (id_, serial(id_)) for id_ in (SGM, KV2C)
    ]
    for id_, meter in zip((SGM, KV2C), meters(everything), strict=True):
        truth = [each for each in await head_end.stored_readings(id_) if each.source == "on_demand"]
        assert [each.value for each in meter.Readings] == [float(each.value) for each in truth]
        assert len({each.ReadingType.ref for each in meter.Readings}) == len(truth) > 4

    (only,) = meters(await get(KV2C, types=[KWH]))[0].Readings
    assert only.ReadingType.ref == KWH
    assert errors(await get(KV2C, types=["9.9.9"])) == ("FAILED", ["2.6"])
    assert errors(await get(I210, types=["0.8.6.1.0.8.0.0.0.3.38"])) == ("FAILED", ["2.6"])
    mixed = await get("0x0badf00d", I210, "nobody")
    assert (errors(mixed), len(meters(mixed))) == (("PARTIAL", ["2.4", "2.4"]), 1)

    span = {"StartTime": START, "EndTime": START + timedelta(hours=4)}
    for types in ([], ["0.0.4.0.0.0.2.1.0.0.0"], ["2.0.4.1.0.12.0.0.0.3.72"]):
        block = meters(await get(KV2C, types=types, **span))[0].IntervalBlocks[0]
        truth = [
            r
            for r in await head_end.stored_readings(KV2C)
            if (r.kind, r.quantity) == ("interval", "energy_delivered")
        ]
        assert block.ReadingType.ref == "2.0.4.1.0.12.0.0.0.3.72"
        assert [(each.timePeriod.end, each.value) for each in block.IntervalReadings] == [
            (to_datetime(each.time_us), float(each.value))
            for each in truth
            if each.time_us > START.timestamp() * SECOND
        ][:16]
        assert block.IntervalReadings[-1].ReadingQualities[0].ReadingQualityType.ref == "1.0.0"
    assert errors(await get(KV2C, types=["0.0.4.0.0.0.2.4.0.0.0"], **span)) == ("FAILED", ["2.6"])
    span["EndTime"] += timedelta(minutes=15)
    assert errors(await get(KV2C, **span)) == ("FAILED", ["3.3"])

    metrics = meters(await get(KV2C, types=["12.0.0.0.2.19.0.0.0.0.0"]))[0].Readings
    assert 100 < next(m.value for m in metrics if m.ReadingType.ref == "0.0.12.0.0.54.0.0.128.0.29") < 300
    for status, event in (("1.23.5.18", "1.23.18.244"), ("3.31.6.11", "3.31.18.42.0")):
        assert meters(await get(SGM, types=[status]))[0].EndDeviceEvents[0].EndDeviceEventType.ref == event

    standard = etree.fromstring(standard_get(nested("EndDevice/mRID", KV2C), nested("ReadingType/mRID", KWH)))
    (only,) = meters(await get(_value_1=standard.findall(".//{*}GetMeterReadings")))[0].Readings
    assert only.ReadingType.ref == KWH

    acknowledged = await get(KV2C, types=[KWH], token="later", later=True)
    assert (errors(acknowledged), acknowledged.Payload) == (("OK", []), None)
    reply = await head_end.result("later")
    assert (texts(reply, "Verb"), refs(reply, "ReadingType")) == (["reply"], [KWH])
    await head_end.published()


@head_end_test(mdms="deliver_to: URL, multispeak_to: URL")
async def test_cim_controls_and_events(head_end):
    call = client(head_end, "cim/RequestEndDeviceControls.wsdl", "/cim")
    tokens = map(str, range(100))

    async def send(code, device=None, **interval):
        header = {"Verb": "create", "Noun": "EndDeviceControls", "CorrelationID": (token := next(tokens))}
        one = {"EndDeviceControlType": {"ref": code}, "EndDevices": [device or {"mRID": SGM}]}
        one |= {"primaryDeviceTiming": {"interval": interval}} if interval else {}
        # The schema demands one of three actions for home devices, which means nothing here.
        controls = {"EndDeviceControls": {"EndDeviceControl": [{**one, "PanDisplay": {"command": ""}}]}}
        assert errors(await call("CreateEndDeviceControls", Header=header, Payload=controls)) == ("OK", [])
        return token

    async def result(*args, **keys):
        (code,) = refs(await head_end.result(await send(*args, **keys)), "EndDeviceEventType")
        return code

    def now():
        return to_datetime(head_end.fleet.clock.now_us)

    assert await result("3.31.6.68", {"Names": [{"name": serial(SGM)}]}) == "3.31.16.68.0"
    assert await result("3.31.6.11") == "3.31.18.68.0"
    assert await result("3.31.6.11.0") == "3.31.16.11.0"
    assert await result("3.31.6.42.0", end=now() + timedelta(hours=1)) == "3.31.16.42.0"
    assert await result("3.31.6.68.2") == "3.31.16.68.2"
    assert head_end.fleet.controller.records.conditions(int(SGM, 16)) >= {"relay_2_open"}
    assert await result("3.31.6.68", {"mRID": KV2C}) == "3.31.16.84.0"
    assert await result("3.8.6.61") == "3.8.16.61"
    assert await result("2.36.6.228.2") == "2.36.16.228.2"
    assert await result("3.34.6.201.1") == "3.34.16.201.1"
    assert await result("3.34.6.201.0") == "3.34.16.201.0"
    assert await result("1.23.5.18") == "1.23.18.244"

    token = await send("3.36.6.228.1", start=now() + timedelta(hours=1), end=now() + timedelta(hours=2))
    await head_end.advance("30m")
    await head_end.outbox_emptied()
    assert not head_end.receiver.answering(token)
    await head_end.advance("2h")
    assert refs(await head_end.result(token), "EndDeviceEventType") == ["2.36.16.228.1"]

    head_end.fleet.radio.cut_power(int(SGM, 16), 3600 * SECOND)
    await head_end.advance("1m")
    assert await result("1.23.5.18") == "1.23.18.85"
    await head_end.advance("2h")
    await head_end.published()
    published = [code for each in head_end.receiver.taken for code in refs(each, "EndDeviceEventType")]
    assert [code for code in published if code.startswith("6.20.")] == ["6.20.1.185", "6.20.9.185"]
    assert published.count("2.36.16.228.2") == 2  # asked for, and returned to
    assert [kind for each in head_end.receiver.taken for kind in texts(each, "outageEventType")] == [
        "Outage",
        "Restoration",
    ]


@head_end_test(mdms="multispeak_to: URL, page_size: 2", warm="3h")
async def test_multispeak(head_end):
    call = client(head_end, "multispeak/MDM_Server.wsdl", "/multispeak")
    reading = client(head_end, "multispeak/MR_Server.wsdl", "/multispeak", binding=1)  # SOAP 1.2

    async def result(method, through=call, **arguments):
        return (await through(method, **arguments)).body[f"{method}Result"]

    assert await result("PingURL") is await result("PingURL", reading) is None
    assert len((await result("GetMethods", reading)).string) == 12
    for method, item in (("GetAMRSupportedMeters", "meter"), ("GetLatestReadings", "meterRead")):
        pages = []
        last = ""
        while not pages or pages[-1][1]:
            answer = await reading(method, lastReceived=last)
            header = answer.header.MultiSpeakMsgHeader
            pages.append(
                ([each.meterNo for each in answer.body[f"{method}Result"][item]], header.ObjectsRemaining)
            )
            last = header.LastSent
        assert pages == [([serial(SGM), serial(KV2C)], 1), ([serial(I210)], 0)]

    truth = await head_end.stored_readings(KV2C)
    energy = next(
        r for r in truth[::-1] if (r.source, r.quantity, r.tier) == ("billing", "energy_delivered", None)
    )
    latest = await result("GetLatestReadingByMeterNo", meterNo=serial(KV2C))
    exact = [each.value for each in latest.readingValues.readingValue if each.readingValueType == "Energy"]
    assert (latest.posKWh, [Decimal(each) for each in exact]) == (int(energy.value), [energy.value])
    span = {"startDate": START + timedelta(minutes=30), "endDate": START + timedelta(hours=1)}
    history = (await result("GetReadingsByMeterNo", meterNo=serial(KV2C), **span)).meterRead
    assert [each.readingDate - START for each in history] == [timedelta(minutes=n) for n in (30, 45, 60)]
    with pytest.raises(zeep.exceptions.Fault, match="no meter has the serial 'nobody'"):
        await result("GetLatestReadingByMeterNo", reading, meterNo="nobody")

    no_limits = {"startDate": datetime.min, "endDate": datetime.max}
    first_page = (await result("GetReadingsByDate", reading, **no_limits)).meterRead
    assert {each.meterNo for each in first_page} == {serial(SGM), serial(KV2C)}

    numbers = {"string": [serial(KV2C), "nobody"]}
    detection = {"meterNos": numbers, "requestDate": START, "transactionID": "o", "expirationTime": 0}
    assert len((await result("InitiateOutageDetectionEventRequest", **detection)).errorObject) == 1
    assert texts(await head_end.result("o"), "outageEventType") == ["PowerOn"]
    refused = await result(
        "InitiateMeterReadByMeterNumber", meterNos=numbers, transactionID="r", expirationTime=600
    )
    assert [each.objectID for each in refused.errorObject] == ["nobody"]
    assert int(texts(await head_end.result("r"), "posKWh")[0]) >= latest.posKWh
    named = {"meterIdentifier": [{"meterNo": serial(KV2C)}]}
    assert await result("InitiateDemandReset", meterIDs=named, transactionID="d", expirationTime=0) is None
    assert (await head_end.result("d")).find(".//{*}meterRead").get("errorString") is None
    assert [
        e.detail["status"] for e in await queries.events(head_end.fleet.store) if e.name == "demand_reset"
    ] == ["OK"]

    for action, id_, notified, state in (
        ("Disconnect", SGM, "Disconnect", "Disconnect"),
        ("Arm", SGM, "Arm", "Armed"),
        ("Connect", SGM, "Connect", "Connect"),
        ("Open", KV2C, "Unknown", "Connect"),
    ):
        events = {"connectDisconnectEvent": [{"meterNo": serial(id_), "loadActionCode": action}]}
        await result("InitiateConnectDisconnect", cdEvents=events, transactionID=action, expirationTime=600)
        assert texts(await head_end.result(action), "stateChange") == [notified]
        assert await result("GetCDMeterState", meterNo=serial(SGM)) == state
    assert texts(await head_end.result("Open"), "errorString") == ["REFUSED: this meter has no relay"]
    await head_end.published()
