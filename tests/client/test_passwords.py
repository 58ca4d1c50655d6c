"""How many passwords and keys a meter is sent, counted as packets on its end of the line."""

import pytest

from emcm.client.errors import PasswordError
from emcm.kernel.clock import SECOND
from emcm.links.line import LinkError
from emcm.meter.port import Port, PortOptions
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.packet import ACK, HEADER_SIZE, NAK
from emcm.protocols.c1218.services import ResponseCode
from emcm.workbench.conformance import suite
from tests.helpers.emulated_meter import Bench

PASSWORD = b"open sesame".ljust(20, b"\0")
KEY = b"8 bytes!"
SERVICES = {"password": services.SECURITY, "key": services.AUTHENTICATE}
NO_VERDICT = [
    ResponseCode.BSY,
    ResponseCode.DNR,
    ResponseCode.RNO,
    ResponseCode.ISSS,
    "silence",
    "nak",
    "only an ack",
]


class Watched:
    """A meter with a password and a key, which meets one of them with each of `answers` in turn."""

    def __init__(self, secret, *answers):
        self.service, self.answers, self.times_us = SERVICES[secret], list(answers), []
        self._answer = None
        protocol, key = ("c1221", KEY) if secret == "key" else ("c1218", None)
        self.bench = Bench(meter_password=PASSWORD, password=PASSWORD, protocol=protocol, key=key)
        self.guard = self.bench.settings.password_guard
        self.port = self.bench.port
        Port.__init__(self.port, self.bench.meter, protocol, options=PortOptions(key=key))
        self.port.quirk = self._reply
        self.line = self.bench.line = type(self.bench.line)(self.bench.clock, self)

    @property
    def seen(self):
        return len(self.times_us)

    @property
    def deadline_us(self):
        return self.port.deadline_us

    def expire(self, now_us):
        return self.port.expire(now_us)

    def receive(self, data, now_us):
        self._answer = None
        if data[HEADER_SIZE : HEADER_SIZE + 1] == bytes((self.service,)):
            self.times_us.append(now_us)
            self._answer = self.answers.pop(0) if self.answers else None
        link_answers = {"silence": b"", "nak": NAK, "only an ack": ACK}
        if self._answer in link_answers:
            return link_answers[self._answer]
        return self.port.receive(data, now_us)

    def _reply(self, request, honest):
        return honest(request) if self._answer is None else bytes((self._answer,))

    async def read(self):
        return await self.bench.do(lambda tables: tables.read(1, 0, 4))

    async def fail_sessions(self, count):
        for _ in range(count):
            with pytest.raises(LinkError) as raised:
                await self.read()
        return raised.value


@pytest.mark.parametrize("secret", SERVICES)
@pytest.mark.parametrize("code", [ResponseCode.ERR, ResponseCode.ISC, ResponseCode.SNS, 0x55])
async def test_after_a_refusal_none_is_sent(secret, code):
    meter = Watched(secret, code)
    error = await meter.fail_sessions(3)
    assert (meter.seen, error.refused, meter.guard.is_locked) == (1, True, True)
    assert f"refused the {secret}" in error.cause
    assert {"password": "padding", "key": "its id"}[secret] in error.fix
    assert meter.bench.services().count(services.IDENTIFY) == 1
    assert meter.bench.services()[-2:] == [services.LOGOFF, services.TERMINATE]


@pytest.mark.parametrize("secret", SERVICES)
@pytest.mark.parametrize("answer", NO_VERDICT)
async def test_at_most_three_go_without_a_verdict(secret, answer):
    meter = Watched(secret, *[answer] * 100)
    error = await meter.fail_sessions(5)
    assert (meter.seen, error.refused, meter.guard.is_locked) == (3, False, True)
    assert f"was sent the {secret} 3 times" in error.cause


@pytest.mark.parametrize("first", NO_VERDICT)
@pytest.mark.parametrize("then", NO_VERDICT)
async def test_troubles_of_different_kinds_share_the_three(first, then):
    meter = Watched("password", first, *[then] * 100)
    await meter.fail_sessions(4)
    assert meter.seen == 3


@pytest.mark.parametrize("answer", [ResponseCode.BSY, ResponseCode.ISSS, "silence", "nak"])
async def test_the_session_that_sends_the_third_names_the_password_at_once(answer):
    meter = Watched("password", *[answer] * 100)
    assert isinstance(await meter.fail_sessions(1), PasswordError)
    assert meter.bench.clock.now_us - meter.times_us[-1] < 5 * SECOND


@pytest.mark.parametrize("secret", SERVICES)
@pytest.mark.parametrize(
    "answer", [ResponseCode.BSY, ResponseCode.DNR, ResponseCode.RNO, ResponseCode.ISSS, "silence", "nak"]
)
async def test_the_third_may_be_accepted_and_the_count_starts_again(secret, answer):
    meter = Watched(secret, *[answer, answer, None] * 2)
    assert [await meter.read(), await meter.read()] == [b"EMCM"] * 2
    assert (meter.seen, meter.guard.is_locked) == (6, False)


async def test_a_password_that_is_acknowledged_and_not_answered_ends_the_session():
    meter = Watched("password", "only an ack")
    assert "then fell silent" in (await meter.fail_sessions(1)).cause
    assert meter.seen == 1


async def test_no_key_is_sent_to_a_meter_that_asks_for_another_cipher():
    def name_another_cipher(request, honest):
        return honest(request).replace(bytes.fromhex("02 01 00 08"), bytes.fromhex("02 01 07 08"))

    meter = Watched("key")
    meter.port.quirk = name_another_cipher
    assert "does not offer" in (await meter.fail_sessions(1)).cause
    assert meter.seen == 0


async def test_a_busy_meter_is_given_ten_seconds_in_one_session():
    meter = Watched("password", ResponseCode.BSY, ResponseCode.BSY)
    await meter.read()
    assert [(time_us - meter.times_us[0]) // SECOND for time_us in meter.times_us] == [0, 5, 10]
    assert meter.bench.services().count(services.LOGON) == 1


@pytest.mark.parametrize("answer", ["silence", "nak"])
async def test_one_lost_packet_costs_no_session(answer):
    meter = Watched("password", answer)
    await meter.read()
    assert (meter.seen, meter.bench.services().count(services.LOGON)) == (2, 1)


async def test_a_key_that_is_accepted_does_not_clear_the_count_of_passwords():
    meter = Watched("key", *[ResponseCode.BSY] * 100)
    meter.service = services.SECURITY
    await meter.fail_sessions(3)
    assert meter.seen == 3


async def test_new_sessions_that_the_meter_asks_for_share_the_count():
    meter = Watched("password", None, *[ResponseCode.RNO] * 100)

    async def work(tables):
        meter.port.quirk = lambda request, honest: (
            bytes((ResponseCode.RNO,)) if request[0] == services.READ else meter._reply(request, honest)
        )
        await tables.read(1)

    with pytest.raises(PasswordError):
        await meter.bench.do(work)
    assert meter.seen == 1 + 3


async def test_a_dead_meter_uses_up_nothing():
    is_dead = [True]
    cable = {"to_meter": lambda data: b"" if is_dead else data}
    bench = Bench(meter_password=PASSWORD, password=PASSWORD, cable=cable)
    for _ in range(5):
        with pytest.raises(LinkError, match="is silent"):
            await bench.do(lambda tables: tables.read(1))
    assert bench.settings.password_guard.sends_left("password") == 3


async def test_a_line_that_drops_at_the_password_leaves_one_for_when_it_is_back():
    bench = Bench(meter_password=PASSWORD, password=PASSWORD)
    cable, dropped = bench.line._far_end, []

    def drop_from_the_password_on(data):
        if dropped or PASSWORD in data:
            dropped.append(data)
        return b"" if dropped else data

    cable.to_meter = drop_from_the_password_on
    with pytest.raises(LinkError, match="is silent"):
        await bench.do(lambda tables: tables.read(1))
    assert sum(PASSWORD in data for data in dropped) == 2
    assert not bench.settings.password_guard.is_locked
    cable.to_meter = lambda data: data
    assert await bench.do(lambda tables: tables.read(1, 0, 4)) == b"EMCM"


async def test_a_refusal_that_comes_late_is_heeded():
    bench = Bench(meter_password=PASSWORD, password=b"wrong".ljust(20))
    lost = []

    def lose_all_until_the_meters_last_repeat(data):
        if services.SECURITY in bench.services() and len(lost) < 3:
            lost.append(data)
            return b""
        return data

    bench.line._far_end.to_client = lose_all_until_the_meters_last_repeat
    # The meter's timer is a little slower than ours, so that its last repeat comes after we give up.
    bench.port._link.byte_us *= 20
    with pytest.raises(PasswordError, match="refused the password"):
        await bench.do(lambda tables: tables.read(1))
    assert bench.services().count(services.SECURITY) == 1


async def test_other_requests_keep_all_their_repeats():
    losses = [b"", b""]
    cable = {"to_meter": lambda data: losses.pop() if services.read(1) in data and losses else data}
    bench = Bench(meter_password=PASSWORD, password=PASSWORD, cable=cable)
    assert (await bench.do(lambda tables: tables.read(1))).startswith(b"EMCM")


@pytest.mark.parametrize("answers", [[ResponseCode.ERR], [ResponseCode.BSY] * 3])
async def test_unlocking_allows_passwords_again(answers):
    meter = Watched("password", *answers)
    await meter.fail_sessions(2)
    meter.guard.unlock()
    assert not meter.guard.is_locked
    assert await meter.read() == b"EMCM"


@pytest.mark.parametrize("answer", [ResponseCode.ERR, ResponseCode.BSY, "silence"])
async def test_the_conformance_tests_send_one_key_and_no_password(answer):
    meter = Watched("key", *[answer] * 100)
    await meter.bench.clock.run(suite.conform(meter.line, meter.bench.settings))
    assert meter.seen == 1
    assert services.SECURITY not in meter.bench.services()
