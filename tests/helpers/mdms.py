"""A live fleet with its MDMS interfaces, a receiver, and the public schemas that judge both."""

import asyncio
import os
from contextlib import asynccontextmanager, nullcontext
from copy import deepcopy
from functools import cache
from pathlib import Path

import aiohttp
import pytest
from aiohttp import web
from lxml import etree

from emcm.controller.metering import queries
from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.formats.values import parse_duration
from emcm.kernel.event_loop import wall_time
from emcm.mdms.outbox import waiting
from emcm.runtime.mdms_service import prepare_mdms

SCHEMAS = Path(os.environ.get("EMCM_SCHEMAS", "/nonexistent"))
HAS_SCHEMAS = "EMCM_SCHEMAS" in os.environ
# For a test that can do nothing without them, such as one with zeep. Others call `validated`.
needs_schemas = pytest.mark.skipif(
    not HAS_SCHEMAS, reason="EMCM_SCHEMAS does not name the folder of public schemas"
)
EXAMPLES = Path(__file__).parents[2] / "examples" / "mdms"
MULTISPEAK = "http://www.multispeak.org/Version_3.0"
# The ids of the meters in ENDPOINTS.
SGM = "0x00010000"  # has three relays
KV2C = "0x00010001"  # polyphase, with no relay
I210 = "0x00010002"  # measures energy only
ENDPOINTS = "[{group: homes, meter: {profile: sgm3000}}, {meter: {profile: kv2c}}, {meter: {profile: i210}}]"


def serial(id_):
    return f"{int(id_, 16):016d}"


@cache
def schema(namespace):
    if namespace == MULTISPEAK:
        wsdl = etree.parse(SCHEMAS / "multispeak" / "MDM_Server.wsdl")
        return etree.XMLSchema(etree.fromstring(etree.tostring(wsdl.find("{*}types/{*}schema"))))
    name = namespace.rpartition("/")[2]
    if name == "message":
        # A generic message's Payload needs its own schema too, and this one imports both.
        name = "MeterReadingsMessage"
    path = "espi/espi.xsd" if name == "espi" else f"cim/xsd/{name[0].upper()}{name[1:]}.xsd"
    return etree.XMLSchema(file=str(SCHEMAS / path))


def validate(element):
    schema(etree.QName(element).namespace).assertValid(deepcopy(element))


def validate_envelope(envelope):
    parts = envelope.findall("{*}Header/*") + envelope.findall("{*}Body/*")
    assert parts
    for part in parts:
        if etree.QName(part).localname != "Fault":
            validate(part)


def validated(envelope):
    """Return a message, after validating it if the public schemas are there."""
    if HAS_SCHEMAS:
        validate_envelope(envelope)
    return envelope


def texts(element, path):
    """Return the text of each element at `path`, which may start at any depth."""
    return [each.text for each in element.findall(".//{*}" + path.replace("/", "/{*}"))]


def refs(element, name):
    """Return the CIM code of each element with that name."""
    return [each.get("ref") for each in element.iter("{*}" + name)]


def envelope(body, header=""):
    space = 'xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"'
    return f"<s:Envelope {space}><s:Header>{header}</s:Header><s:Body>{body}</s:Body></s:Envelope>"


def cim(element, verb, noun, rest, header="", www="www."):
    base = f"http://{www}iec.ch/TC57/2011"
    head = f"<w:Header><Verb>{verb}</Verb><Noun>{noun}</Noun>{header}</w:Header>"
    spaces = f'xmlns:w="{base}/{noun}Message" xmlns="{base}/schema/message"'
    return envelope(f"<w:{element} {spaces}>{head}{rest}</w:{element}>")


def get(*ids, types=(), times="", **more):
    """Return a CIM get. Requests are written as text, so that they share no code with the product."""
    options = "".join(f"<Option><name>ReadingType</name><value>{each}</value></Option>" for each in types)
    request = f"<w:Request>{times}{options}{''.join(f'<ID>{each}</ID>' for each in ids)}</w:Request>"
    return cim("MeterReadingsRequestMessage", "get", "MeterReadings", request, **more)


def standard_get(*children, options="", **more):
    """Return a CIM get in the standard's own form."""
    space = "http://iec.ch/TC57/2011/GetMeterReadings#"
    request = f'{options}<GetMeterReadings xmlns="{space}">{"".join(children)}</GetMeterReadings>'
    return cim(
        "MeterReadingsRequestMessage", "get", "MeterReadings", f"<w:Request>{request}</w:Request>", **more
    )


def nested(path, content):
    """Return the markup that has `content` at a path like `EndDevice/mRID`."""
    for name in reversed(path.split("/")):
        content = f"<{name}>{content}</{name}>"
    return content


def control(
    code, device=f"<mRID>{SGM}</mRID>", timing="", token="c1", element="CreateEndDeviceControls", **more
):
    """Return a CIM control, with `token` as its CorrelationID."""
    devices = device if device.startswith("<EndDevice") else f"<EndDevices>{device}</EndDevices>"
    timing = timing and f"<primaryDeviceTiming><interval>{timing}</interval></primaryDeviceTiming>"
    one = f'<EndDeviceControl><EndDeviceControlType ref="{code}"/>{devices}{timing}</EndDeviceControl>'
    controls = (
        f'<EndDeviceControls xmlns="http://iec.ch/TC57/2011/EndDeviceControls#">{one}</EndDeviceControls>'
    )
    header = f"<CorrelationID>{token}</CorrelationID>"
    return cim(element, "create", "EndDeviceControls", f"<w:Payload>{controls}</w:Payload>", header, **more)


class Receiver:
    """A receiver that shares no code with the product's."""

    def __init__(self):
        self.offered = []  # the bytes of every message
        self.headers = []  # the HTTP headers of every message
        self.taken = []  # the tree of each message that was accepted
        self.respond = lambda _: None  # given the bytes, it returns a response, or None to accept them

    async def handle(self, request):
        raw = await request.read()
        self.offered.append(raw)
        self.headers.append(request.headers)
        if (response := self.respond(raw)) is not None:
            return response
        self.taken.append(etree.fromstring(raw))
        return web.Response()

    def answering(self, token):
        return [
            each
            for each in self.taken
            if token in texts(each, "CorrelationID") + texts(each, "transactionID")
        ]

    @asynccontextmanager
    async def listening(self, port=0, tls=None):
        runner = web.ServerRunner(web.Server(self.handle), shutdown_timeout=0.1)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", port, ssl_context=tls).start()
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{runner.addresses[0][1]}/"
        try:
            yield self
        finally:
            await runner.cleanup()


async def until(condition, seconds=60):
    async with asyncio.timeout(seconds):
        while not (found := condition()):
            await asyncio.sleep(0.01)
    return found


class HeadEnd:
    """A live fleet, as a test that plays its MDMS sees it."""

    def __init__(self, fleet, url, session, receiver):
        self.fleet = fleet
        self.url = url
        self.session = session
        self.receiver = receiver

    async def send(self, body, path="/cim", **more):
        async with self.session.post(self.url + path, data=body, **more) as response:
            return response.status, etree.fromstring(await response.read())

    async def post(self, body, path="/cim", **more):
        status, answer = await self.send(body, path, **more)
        assert status == 200, etree.tostring(answer)
        return answer

    async def advance(self, duration):
        await self.fleet.advance(parse_duration(duration))

    async def outbox_emptied(self):
        await self.fleet.committed()
        async with asyncio.timeout(60):
            while await waiting(self.fleet.store):
                await asyncio.sleep(0.02)

    async def published(self):
        """Wait until the outbox is empty, and return every message that was delivered, `validated`."""
        await self.outbox_emptied()
        assert self.receiver.taken
        return [validated(each) for each in self.receiver.taken]

    async def stored_readings(self, id_):
        return [each async for own in queries.readings(self.fleet.store, [int(id_, 16)]) for each in own]

    async def result(self, token):
        """Wait for the first message that answers the request with that id."""
        return (await until(lambda: self.receiver.answering(token)))[0]


async def run_head_end(
    state, work, mdms="deliver_to: URL", endpoints=ENDPOINTS, warm="2m", speed=20, receiver=None
):
    """Run `work(head_end)` once the fleet has run for `warm`. In `mdms`, URL stands for the receiver's."""
    receiver = receiver or Receiver()
    async with (
        receiver.listening() if "URL" in mdms else nullcontext(),
        aiohttp.ClientSession() as session,
    ):
        keys = mdms.replace("URL", f"'{getattr(receiver, 'url', '')}'")
        text = "start: 2027-01-04T22:00:00Z\nmetering: true\n"
        text += f"mdms: {{listen: '127.0.0.1:0', {keys}}}\nendpoints: {endpoints}"
        async with open_fleet(parse_fleet_config(text, folder=state), state / "state", speed=speed) as fleet:
            service = await prepare_mdms(fleet)

            async def serve():
                with wall_time():
                    async with service.running() as url:
                        head_end = HeadEnd(fleet, url, session, receiver)
                        await head_end.advance(warm)
                        return await work(head_end)

            return await fleet.run(serve())


def head_end_test(**keys):
    """Make a test of `async def test(head_end)`. `keys` go to `run_head_end`."""

    def decorate(work):
        async def test(tmp_path):
            await run_head_end(tmp_path, work, **keys)

        return test

    return decorate


def result_and_errors(answer):
    """Return a CIM reply's result, followed by its error codes."""
    return *texts(answer, "Result"), *texts(answer, "Error/code")
