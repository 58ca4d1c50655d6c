"""What a caller may send, and what the service refuses. Nothing here needs the public schemas."""

import asyncio
import ssl
import subprocess

import aiohttp
import pytest
from lxml import etree

from emcm.controller.metering import queries
from emcm.kernel.clock import HOUR, SECOND
from emcm.kernel.errors import UnreachableError
from emcm.links.http_server import serve_http
from emcm.mdms.http import SoapHandler
from tests.helpers.mdms import (
    I210,
    KV2C,
    MULTISPEAK,
    SGM,
    Receiver,
    cim,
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

PING = f'<PingURL xmlns="{MULTISPEAK}"/>'


@head_end_test(mdms="largest_body: 5000")
async def test_bad_xml_gets_a_fault(head_end):
    async def trickle():
        for _ in range(6):
            yield b" " * 1000

    laughs = "".join(f'<!ENTITY e{n} "{f"&e{n - 1};" * 10}">' for n in range(1, 12))
    for body, status, cause in (
        (b"", 500, "malformed"),
        (get(SGM)[:-20], 500, "malformed"),
        (b"\x00\xff" * 50, 500, "malformed"),
        (get("&unknown;"), 500, "undefined entity"),
        (f'<!DOCTYPE a [<!ENTITY e0 "ha">{laughs}]>{get("&e11;")}', 500, "DOCTYPE"),
        (f"<!DOCTYPE a>{get(SGM)}".encode("utf-16"), 500, "DOCTYPE"),
        (f'<?xml version="1.0" encoding="klingon"?>{get(SGM)}', 500, "encoding"),
        (envelope("<a>" * 50 + "</a>" * 50), 500, "nested"),
        ("<html/>", 500, "not a SOAP envelope"),
        (envelope(""), 500, "one element"),
        (envelope(PING), 500, "not a request"),
        (get(SGM).replace("iec.ch", "example.test"), 500, "not a request"),
        (get(SGM) + " " * 5000, 413, "larger than 5,000"),
        (trickle(), 413, "larger than 5,000"),
    ):
        got, answer = await head_end.send(body)
        assert (got, answer.findtext(".//faultcode")) == (status, "soap:Client"), cause
        assert cause in answer.findtext(".//faultstring")
    assert (await head_end.send(get(SGM), "/other"))[0] == 404
    assert (await head_end.send(get(SGM), headers={"Origin": "http://127.0.0.1"}))[0] == 403
    assert (await head_end.send(get(SGM), compress="gzip"))[0] == 415
    assert (await head_end.send(envelope(PING.replace("Ping", "Pong")), "/multispeak"))[0] == 500
    for body in (get(SGM).encode("utf-16"), get(SGM).encode("utf-8-sig")):
        assert result_and_errors(await head_end.post(body, expect100=True)) == ("OK",)


async def test_no_request_reads_a_file_or_calls_an_address(tmp_path):
    (secret := tmp_path / "secret.txt").write_text("swordfish")

    async def work(head_end):
        for doctype in (
            f'[<!ENTITY e SYSTEM "{secret.as_uri()}">]',
            f'[<!ENTITY % e SYSTEM "{other.url}">%e;]',
            f'SYSTEM "{other.url}"',
        ):
            status, answer = await head_end.send(f"<!DOCTYPE a {doctype}>{get('&e;')}")
            assert (status, b"swordfish" in etree.tostring(answer)) == (500, False)
        include = (
            f'<i:include xmlns:i="http://www.w3.org/2001/XInclude" parse="text" href="{secret.as_uri()}"/>'
        )
        assert b"swordfish" not in etree.tostring(await head_end.post(get(include)))

        header = f"<AsyncReplyFlag>1</AsyncReplyFlag><ReplyAddress>{other.url}</ReplyAddress>"
        answer = await head_end.post(get(SGM, header=f"{header}<CorrelationID>cim</CorrelationID>"))
        assert "ReplyAddress is not used" in texts(answer, "Comment")[0]
        read = f"<meterNos><string>{SGM}</string></meterNos><responseURL>{other.url}</responseURL>"
        read += "<transactionID>multispeak</transactionID>"
        method = "InitiateMeterReadByMeterNumber"
        await head_end.post(envelope(f'<{method} xmlns="{MULTISPEAK}">{read}</{method}>'), "/multispeak")
        assert refs(await head_end.result("cim"), "ReadingType")
        assert texts(await head_end.result("multispeak"), "posKWh")

    async with Receiver().listening() as other:
        await run_head_end(tmp_path, work)
    assert other.offered == []


@head_end_test()
async def test_it_answers_in_the_namespace_that_it_was_asked_in(head_end):
    for www in ("www.", ""):
        base = f"http://{www}iec.ch/TC57/2011"
        answer = await head_end.post(get(I210, www=www))
        assert answer[0][0].tag == f"{{{base}/MeterReadingsMessage}}MeterReadingsResponseMessage"
        assert answer.findtext(f".//{{{base}/schema/message}}Result") == "OK"
        await head_end.post(control("1.23.5.18", token=f"ping {www}!", www=www))
        assert (await head_end.result(f"ping {www}!"))[0][0].tag.startswith(
            f"{{{base}/EndDeviceEventsMessage}}"
        )
        parts = (
            f"<Header><Verb>get</Verb><Noun>MeterReadings</Noun></Header><Request><ID>{I210}</ID></Request>"
        )
        answer = await head_end.post(
            envelope(f'<RequestMessage xmlns="{base}/schema/message">{parts}</RequestMessage>')
        )
        assert (answer[0][0].tag, result_and_errors(answer)) == (
            f"{{{base}/schema/message}}ResponseMessage",
            ("OK",),
        )


@head_end_test(
    endpoints="[{meter: {profile: sgm3000}}, {meter: {profile: sgm3000, allow_writes: false}}]", mdms=""
)
async def test_a_doubtful_request_sends_nothing(head_end):
    off = "3.31.6.68"
    times = "<StartTime>{}</StartTime>".format
    for body, code, cause in (
        (control(off, f"<mRID>{KV2C}</mRID>"), "1.0", "allow_writes"),
        (control(off, f"<mRID>{SGM}</mRID><Names><name>{serial(KV2C)}</name></Names>"), "2.4", "is not"),
        (control(off, "<Names><name>65536</name></Names>"), "2.4", "no meter has"),
        (control(off, ""), "2.4", "no meter has"),
        (control(off, "<EndDeviceGroups><mRID>x</mRID></EndDeviceGroups>"), "1.0", "no group"),
        (control(off, element="CancelEndDeviceControls"), "1.0", "verb 'cancel'"),
        (control(off, timing="<end>2027-01-04T00:00:00Z</end>"), "1.0", "has passed"),
        (control(off, timing="<start>2028-01-04T00:00:00Z</start>"), "1.0", "has a start"),
        (control(off, timing="<end>9999-01-04T00:00:00Z</end>"), "1.0", "out of range"),
        (control(f"{off}.-1"), "2.6", "not a control"),
        (control(f"{off}.99999999999"), "2.6", "not a control"),
        (control("2.36.6.228"), "2.6", "not a control"),
        (control("2.36.6.228.4"), "1.0", "no season 4"),
        (control("3.34.6.201.2"), "1.0", "no price signal 2"),
        (cim("CreateEndDeviceControls", "create", "EndDeviceControls", ""), "1.0", "no EndDeviceControl"),
        (get(), "1.0", "names no meter"),
        (get(SGM, types=[off]), "2.6", "not a reading type"),
        (get(SGM, times=times("2027-01-04T21:00:00")), "1.0", "no time zone"),
        (get(SGM, times=times("2028-01-04T21:00:00Z")), "1.0", "range is empty"),
        (get(SGM, header="<AsyncReplyFlag>true</AsyncReplyFlag>"), "1.0", "deliver_to"),
    ):
        answer = await head_end.post(body)
        assert result_and_errors(answer) == ("FAILED", code), cause
        assert cause in texts(answer, "reason")[0]
    await head_end.advance("10m")
    assert not [each for each in await queries.events(head_end.fleet.store) if "request" in each.detail]
    group = "<EndDeviceGroups><Names><name>default</name></Names></EndDeviceGroups>"
    assert result_and_errors(await head_end.post(control(off, group))) == ("PARTIAL", "1.0")
    await head_end.advance("1m")
    assert [
        head_end.fleet.controller.records.is_set(int(id_, 16), "relay_0_open") for id_ in (SGM, KV2C)
    ] == [
        True,
        False,
    ]


@head_end_test(mdms="mapping: 2011, deliver_to: URL")
async def test_the_2011_mapping(head_end):
    kwh = "0.0.0.1.1.1.12.0.0.0.0.0.0.0.0.3.72.0"
    assert refs(await head_end.post(get(KV2C, types=[kwh])), "ReadingType") == [kwh]
    tier = "0.0.0.1.1.1.12.0.0.0.0.1.0.0.0.3.72.0"
    assert refs(await head_end.post(get(KV2C, types=[tier])), "ReadingType") == [tier]
    for code, is_open in (("3.31.0.23", True), ("3.31.0.18", False)):
        await head_end.post(control(code, token=code))
        await head_end.result(code)
        assert head_end.fleet.controller.records.is_set(int(SGM, 16), "relay_0_open") == is_open


@pytest.mark.parametrize("mapping", ["default", "2011"])
async def test_all_that_shipped_meters_measure_has_a_code(tmp_path, mapping):
    async def work(head_end):
        everyone = [f"{address:#010x}" for address in head_end.fleet.specs]
        kinds = (
            {},
            {"types": ["12.0.0.0.2.19.0.0.0.0.0"]},
            {"times": "<StartTime>2027-01-04T22:00:00Z</StartTime>"},
        )
        found = [set(refs(await head_end.post(get(*everyone, **kind)), "ReadingType")) for kind in kinds]
        assert all(found)
        assert {code for codes in found for code in codes if not code[0].isdigit()} == set()

    profiles = [{"meter": {"profile": name}} for name in ("generic", "kv2c", "i210", "i210c", "sgm3000")]
    await run_head_end(tmp_path, work, f"mapping: {mapping}", profiles, warm="40m")


@head_end_test(endpoints="[{count: 20, meter: {profile: i210}}]")
async def test_concurrent_reads_get_their_own_answers(head_end):
    asked = [(f"{0x10000 + number % 20:#010x}", f"t{number}") for number in range(40)]
    calls = [
        head_end.post(get(id_, header=f"<CorrelationID>{token}</CorrelationID>")) for id_, token in asked
    ]
    answers = await asyncio.gather(*calls)
    assert [(*texts(each, "mRID"), *texts(each, "CorrelationID")) for each in answers] == asked
    assert {result_and_errors(each) for each in answers} == {("OK",)}


@head_end_test()
async def test_silence_and_a_restarting_controller_are_told_apart(head_end):
    head_end.fleet.radio.cut_power(int(I210, 16), HOUR)
    await head_end.advance("1m")
    call = asyncio.ensure_future(head_end.post(get(I210, SGM)))
    while not call.done():
        await head_end.advance("20s")
        await asyncio.sleep(0.01)
    assert result_and_errors(call.result()) == ("PARTIAL", "4.1")
    head_end.fleet.controller_host.restart(3600 * SECOND)
    status, answer = await head_end.send(get(SGM))
    assert (status, answer.findtext(".//faultcode")) == (503, "soap:Server")


async def test_credentials_and_tls_in_both_directions(tmp_path, monkeypatch):
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key.pem"
    command += " -out cert.pem -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    trust = ssl.create_default_context(cafile=tmp_path / "cert.pem")
    serving = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    serving.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    monkeypatch.setenv("INWARD", "swordfish")
    monkeypatch.setenv("OUTWARD", "marlin")

    async def work(head_end):
        async def status(header="", **headers):
            return (await head_end.send(envelope(PING, header), "/multispeak", ssl=trust, headers=headers))[0]

        token = "<Username>mdms</Username><Password>{}</Password>"
        token = f"<Security><UsernameToken>{token}</UsernameToken></Security>"
        for header in ('<MultiSpeakMsgHeader UserID="mdms" Pwd="{}"/>', token):
            assert [await status(header.format(word)) for word in ("swordfish", "sword", "")] == [
                200,
                401,
                401,
            ]
        tries = ("Basic bWRtczpzd29yZGZpc2g=", "Basic eDpzd29yZGZpc2g=", "Basic é", "")
        assert [await status(Authorization=each) for each in tries] == [200, 401, 401, 401]
        with pytest.raises(aiohttp.ClientConnectorCertificateError):
            await head_end.send(get(SGM))
        await until(lambda: receiver.taken)
        assert receiver.headers[0]["Authorization"] == "Basic ZW1jbTptYXJsaW4="
        assert "swordfish" not in repr(head_end.fleet.config)

    async with Receiver().listening(tls=serving) as receiver:
        keys = "password_env: INWARD, tls_cert: cert.pem, tls_key: key.pem, deliver_ca: cert.pem"
        await run_head_end(
            tmp_path, work, f"{keys}, deliver_password_env: OUTWARD, deliver_to: '{receiver.url}'", warm="20m"
        )
    state = b"".join(path.read_bytes() for path in (tmp_path / "state").iterdir())
    assert b"swordfish" not in state
    assert b"marlin" not in state


async def test_a_port_in_use_is_named():
    async with Receiver().listening() as taken:
        port = int(taken.url.rpartition(":")[2][:-1])
        with pytest.raises(UnreachableError, match=f"{port}: Address already in use"):
            async with serve_http(SoapHandler({}).handle, "127.0.0.1", port):
                pass
