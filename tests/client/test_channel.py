"""A session and the emulator's services, joined by a channel that has no packets."""

import pytest

from emcm.client.errors import PasswordError, RefusedError
from emcm.client.expected import ExpectedExchanges
from emcm.client.session import Session
from emcm.client.settings import ClientSettings
from emcm.client.tables import TableClient
from emcm.kernel.clock import MINUTE, SECOND, Clock
from emcm.media.serial_line import MemoryLine, QuickLine
from emcm.meter.device import Meter
from emcm.meter.services import BASE, MeterServices, ServiceOptions
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.services import IDENTIFY, LOGOFF, LOGON, SECURITY, TERMINATE, ResponseCode
from tests.helpers.emulated_meter import MT200, START_US, profile

PASSWORD = b"right".ljust(20, b"\0")
KEY = b"8 bytes!"


class BareLink:
    """A message crosses the line as it is."""

    capacity = packet_size = 4096
    max_packets = 1
    repeats = 0

    def __init__(self):
        self.messages = []

    def send(self, message, now_us):
        return message

    def receive(self, data, now_us):
        self.messages.append(data)
        return b""

    def accept(self, data, now_us):
        return b""

    def reset(self):
        pass


class BareChannel:
    has_session = True
    idle_limit_us = 10 * SECOND

    def __init__(self, settings):
        self.link = BareLink()
        self.guard = settings.password_guard

    def on_open(self, line):
        pass

    async def begin(self, line, ask):
        return services.parse_identify_reply(await ask(bytes([IDENTIFY])))

    async def await_reply(self, line, request, previous_request, sent_us, patience_us):
        self.link.receive(await line.read(sent_us + SECOND + patience_us), line.now_us)

    async def send_secret(self, line, exchange, secret, request):
        self.guard.on_sent(secret, 1)
        return await exchange(request)

    async def listen(self, line, until_us):
        await line.read(until_us)
        await line.settle()

    async def end(self, line):
        pass

    async def interrupt(self, line, exchange, request):
        await exchange(request)


class BareMeter(MeterServices):
    """The far end of the line. It gives the `refusals` in turn to reads, before it answers any."""

    deadline_us = None

    def __init__(self, protocol="c1218", key=None, refusals=()):
        super().__init__(Meter(profile(), password=PASSWORD), protocol, ServiceOptions(key=key))
        self.refusals = list(refusals)
        self.codes = []

    def receive(self, data, now_us):
        self.codes.append(data[0])
        if data[0] == services.READ and self.refusals:
            return bytes([self.refusals.pop(0)])
        return self.answer(data, now_us)


async def converse(far_end, work, line=QuickLine, **settings):
    clock = Clock(START_US)
    settings = ClientSettings(**{"allow_writes": True, "password": PASSWORD} | settings)

    async def in_session():
        async with Session(line(clock, far_end), settings, BareChannel) as session:
            return await work(TableClient(session))

    return await clock.run(in_session())


def read_st1(tables):
    return tables.read(1)


@pytest.mark.parametrize("line", [QuickLine, MemoryLine])
async def test_a_session_reads_and_writes_with_no_packets(line):
    async def work(tables):
        await tables.write(MT200, 3, b"x" * 2000)
        await tables.session.pause(MINUTE)
        return await tables.read(MT200, 3, 2000)

    far_end = BareMeter()
    assert await converse(far_end, work, line) == b"x" * 2000
    work_codes = [services.WRITE_OFFSET, services.WAIT, services.READ_OFFSET]
    assert far_end.codes == [IDENTIFY, LOGON, SECURITY, *work_codes, LOGOFF, TERMINATE]
    assert far_end.state == BASE


async def test_busy_meters_and_restarts_do_not_depend_on_packets():
    far_end = BareMeter(refusals=[ResponseCode.BSY, ResponseCode.RNO])
    assert await converse(far_end, read_st1) == far_end.meter.read(1, START_US)
    assert (far_end.codes.count(services.READ), far_end.codes.count(LOGON)) == (3, 2)


async def test_passwords_and_keys_do_not_depend_on_packets():
    def write(tables):
        return tables.write(MT200, 0, b"x")

    with pytest.raises(PasswordError, match="refused the password"):
        await converse(BareMeter(), write, password=bytes(20))
    with pytest.raises(RefusedError, match="isc"):
        await converse(BareMeter(), write, password=None)
    await converse(BareMeter("c1221", KEY), write, password=None, protocol="c1221", key=KEY)


def test_the_services_that_tune_a_link_are_left_to_the_port():
    meter = BareMeter("c1221")
    assert meter.answer(bytes([IDENTIFY]), START_US)[0] == ResponseCode.OK
    for request in (services.negotiate(512, 4), bytes([services.TIMING_SETUP, 30, 1, 4, 3])):
        assert meter.answer(request, START_US) == bytes([ResponseCode.SNS])


async def test_expected_exchanges_are_left_to_the_general_path():
    async def send(tables):
        return tables.session.send_expected(ExpectedExchanges([(services.wait(1), services.OK)]))

    meter = BareMeter()
    assert await converse(meter, send) == []
    assert services.WAIT not in meter.codes
