"""What a session sends, and when: as it begins, while the meter is busy, in a pause, and as it ends."""

import asyncio

import pytest

from emcm.client.errors import RefusedError
from emcm.client.session import Session
from emcm.kernel.clock import MILLISECOND, SECOND
from emcm.links.line import LinkError
from emcm.media.serial_line import MemoryLine, QuickLine
from emcm.meter.services import BASE
from emcm.protocols.c1218 import c1221, services
from emcm.protocols.c1218.packet import ACK, HEADER_SIZE, START, build_packet
from emcm.protocols.c1218.services import (
    DISCONNECT,
    IDENTIFY,
    LOGOFF,
    LOGON,
    READ,
    TERMINATE,
    TIMING_SETUP,
    WAIT,
    WRITE,
    ResponseCode,
)
from tests.helpers.emulated_meter import MT200, START_US, Bench
from tests.helpers.quirks import answering

NEGOTIATE = services.NEGOTIATE + 1
OPENING = [IDENTIFY, NEGOTIATE, LOGON]
BSY, ERR, ISSS, RNO, SNS = (
    bytes((code,))
    for code in (ResponseCode.BSY, ResponseCode.ERR, ResponseCode.ISSS, ResponseCode.RNO, ResponseCode.SNS)
)
TIMING = c1221.make_timing(90, 1, 9, 3)


class RecordingLine(MemoryLine):
    """Notes each packet that the client writes, as its time and its data, and how the line is closed."""

    def __init__(self, clock, far_end):
        super().__init__(clock, far_end)
        self.packets, self.events = [], []
        self.cable = far_end

    def times_ms(self, service):
        """When each packet of that service was written, counted from the first."""
        times_us = [time_us for time_us, data in self.packets if data[0] == service]
        return [(time_us - times_us[0]) // MILLISECOND for time_us in times_us]

    def cut(self):
        self.cable.to_meter = self.cable.to_client = lambda data: b""

    def write(self, data):
        if data[:1] == bytes((START,)):
            self.packets.append((self.now_us, data[HEADER_SIZE:-2]))
        super().write(data)

    async def open(self):
        self.events.append("open")
        await super().open()

    async def set_baud(self, baud):
        self.events.append(baud)
        await super().set_baud(baud)

    async def close(self):
        self.events.append("close")
        await super().close()

    def abandon(self, farewell):
        self.events.append(f"abandon with {farewell[HEADER_SIZE:-2].hex()}")


class TrickleLine(RecordingLine):
    """Gives one byte at a time, as a serial port may."""

    async def read(self, until_us):
        data, rest = self._unread[:1], self._unread[1:]
        if not data:
            return await super().read(until_us)
        self._unread = rest
        self.now_us += self._byte_us
        return data


def recorded(changes="", **options):
    return Bench(changes, line=RecordingLine, **options)


async def read_st1(tables):
    return await tables.read(1)


async def capacity(tables):
    return tables.session.capacity


def sent(bench):
    return [data[0] for _, data in bench.line.packets]


async def test_a_plain_session_wastes_no_packet_and_no_time():
    bench = recorded()
    await bench.do(read_st1)
    assert sent(bench) == [*OPENING, READ, LOGOFF, TERMINATE]
    assert bench.port.requests[1] == services.negotiate(1024, 32, b"\x06")
    assert bench.line.events == ["open", "close"]
    assert bench.clock.now_us - START_US < 250 * MILLISECOND


async def test_a_line_that_answers_at_once_carries_the_same_session():
    quick, plain = Bench(line=QuickLine), Bench()
    assert await quick.do(read_st1) == await plain.do(read_st1)
    assert (quick.port.requests, quick.clock.now_us) == (plain.port.requests, plain.clock.now_us)
    assert quick.port.deadline_us is None


@pytest.mark.parametrize(
    ("service", "reply", "before"),
    [
        (IDENTIFY, RNO, []),
        (TIMING_SETUP, RNO, [IDENTIFY]),
        (NEGOTIATE, RNO, [IDENTIFY, TIMING_SETUP]),
        (LOGON, ISSS, [IDENTIFY, TIMING_SETUP, NEGOTIATE]),
    ],
)
async def test_a_meter_that_is_out_of_step_gets_three_starts(service, reply, before):
    bench = recorded(quirk=answering(service, *[reply] * 9), timing=TIMING)
    with pytest.raises(LinkError, match="will not begin a session"):
        await bench.do(read_st1)
    assert sent(bench) == [*before, service, TERMINATE] * 3 + [TERMINATE]


@pytest.mark.parametrize(
    ("reply", "ending"),
    [
        (ERR + b"xy", r"refused the logon: [^:]*$"),
        (b"\x0b" + bytes(40), "refused the logon: .*: 0b" + " 00" * 31 + "$"),
        (b"", "empty reply"),
    ],
)
async def test_a_refused_logon_is_named_and_rubbish_is_quoted(reply, ending):
    with pytest.raises(LinkError, match=ending):
        await recorded(quirk=answering(LOGON, reply)).do(read_st1)


@pytest.mark.parametrize(
    ("size", "packets", "expected"),
    [(24, 2, 32), (23, 2, 56), (8192, 1, 8184), (8193, 1, 56), (128, 0, 56)],
)
async def test_only_a_grant_that_makes_sense_is_used(size, packets, expected):
    bench = recorded(quirk=answering(NEGOTIATE, services.negotiate_reply(size, packets, 6)))
    assert await bench.do(capacity) == expected


async def test_a_refusal_that_looks_like_a_grant_is_none():
    bench = recorded(quirk=answering(NEGOTIATE, ERR + services.negotiate_reply(128, 2, 6)[1:]))
    assert await bench.do(capacity) == 56


async def test_a_request_that_exceeds_the_grant_is_not_sent():
    with pytest.raises(LinkError, match="granted messages of 56 bytes, and a request has 57"):
        await recorded(quirk=answering(NEGOTIATE, SNS)).do(lambda tables: tables.session.request(bytes(57)))


@pytest.mark.parametrize(
    ("wanted", "offered", "changes"),
    [(None, "06", []), (9600, "06", []), (19_200, "0806", [19_200, 9600]), (1234, "06", [])],
)
async def test_the_speed_changes_only_when_another_is_granted(wanted, offered, changes):
    bench = recorded(session_baud=wanted)
    await bench.do(read_st1)
    assert bench.port.requests[1][4:].hex() == offered
    assert bench.line.events[1:-1] == changes


async def test_a_grant_with_more_bytes_after_its_speed_still_changes_the_speed():
    def quirk(request, honest):
        return honest(request) + (b"\xff" if request[0] == NEGOTIATE + 1 else b"")

    bench = recorded(quirk=quirk, session_baud=19_200)
    await bench.do(read_st1)
    assert 19_200 in bench.line.events


@pytest.mark.parametrize(("baud", "repeat_ms"), [(None, 2011), (300, 2366)])
async def test_the_wait_for_an_ack_starts_when_the_packet_has_left(baud, repeat_ms):
    async def work(tables):
        bench.line.cut()
        await tables.read(1)

    bench = recorded(session_baud=baud)
    with pytest.raises(LinkError, match="is silent"):
        await bench.do(work)
    assert bench.line.times_ms(READ) == [0, repeat_ms, pytest.approx(2 * repeat_ms, abs=1)]


@pytest.mark.parametrize(("code", "repeat_s"), [(services.OK, 9), (ERR, 2)])
async def test_timers_hold_only_if_they_are_granted(code, repeat_s):
    async def work(tables):
        bench.line.cut()
        await tables.read(1)

    bench = recorded(quirk=answering(TIMING_SETUP, code + c1221.timing_reply(TIMING)[1:]), timing=TIMING)
    with pytest.raises(LinkError):
        await bench.do(work)
    assert bench.line.times_ms(READ)[1] // 1000 == repeat_s


async def test_granted_timers_and_sizes_end_with_terminate():
    def quirk(request, honest):
        if request[0] == TIMING_SETUP:
            return SNS if TERMINATE in bench.services() else c1221.timing_reply(TIMING)
        if request[0] == NEGOTIATE and TERMINATE in bench.services():
            return SNS
        return RNO if request[0] == LOGON and TERMINATE not in bench.services() else honest(request)

    async def work(tables):
        assert tables.session.capacity == 56
        bench.line.cut()
        await tables.read(1)

    bench = recorded(quirk=quirk, timing=TIMING)
    with pytest.raises(LinkError):
        await bench.do(work)
    assert bench.line.times_ms(READ)[1] // 1000 == 2


async def test_a_busy_meter_is_asked_twice_a_second():
    bench = recorded(quirk=answering(READ, BSY, BSY))
    await bench.do(read_st1)
    assert bench.line.times_ms(READ) == pytest.approx([0, 500, 1000], abs=60)


async def test_a_request_that_is_sent_once_is_not_repeated_to_a_busy_meter():
    bench = recorded(quirk=answering(READ, BSY))
    assert await bench.do(lambda tables: tables.session.request(services.read(1), once=True)) == BSY


async def test_a_busy_logoff_is_not_repeated():
    bench = recorded(quirk=answering(LOGOFF, BSY))
    await bench.do(read_st1)
    assert sent(bench)[-3:] == [READ, LOGOFF, TERMINATE]


@pytest.mark.parametrize(("refusals", "reply"), [(1, services.OK), (2, RNO)])
async def test_rno_gets_one_more_try_and_leaves_a_session_open(refusals, reply):
    bench = recorded(quirk=answering(READ, *[RNO] * refusals))
    assert (await bench.do(lambda tables: tables.session.request(services.read(1))))[:1] == reply
    restart = [TERMINATE, *OPENING]
    assert sent(bench) == [*OPENING, READ, *restart, READ, *restart * (refusals - 1), LOGOFF, TERMINATE]


async def test_another_refusal_gets_no_new_session():
    bench = recorded(quirk=answering(READ, BSY, SNS))
    with pytest.raises(RefusedError):
        await bench.do(read_st1)
    assert sent(bench).count(LOGON) == 1


@pytest.mark.parametrize(("size", "writes"), [(50, 2), (51, 1)])
async def test_a_request_is_repeated_only_if_it_fits_the_new_session(size, writes):
    def quirk(request, honest):
        if request[0] == NEGOTIATE and WRITE in bench.services():
            return SNS
        return RNO if request[0] == WRITE and bench.services().count(WRITE) == 1 else honest(request)

    bench = recorded(quirk=quirk)
    await bench.do(lambda tables: tables.write(MT200, None, b"x" * size))
    assert (sent(bench).count(WRITE), bench.table(MT200).count(b"x")) == (writes, size)


@pytest.mark.parametrize(("patience_s", "waited_s"), [(0, 6), (20, 26)])
async def test_a_reply_is_awaited_for_the_traffic_timer_and_the_callers_patience(patience_s, waited_s):
    async def work(tables):
        bench.line.cable.to_client = lambda data: data[:1].strip(b"\xee")
        began_us = bench.line.now_us
        with pytest.raises(LinkError, match="then fell silent"):
            await tables.session.request(services.read(1), patience_s * SECOND)
        return (bench.line.now_us - began_us) // SECOND

    bench = recorded()
    assert await bench.do(work) == waited_s


@pytest.mark.parametrize(
    ("tables_read", "is_quoted"), [([1, 5], True), ([1, 42], False), ([42, 1], False), ([42, 1, 5], True)]
)
async def test_noise_is_quoted_unless_a_secret_may_be_in_it(tables_read, is_quoted):
    async def work(tables):
        for table in tables_read:
            if table == tables_read[-1]:
                bench.line.cable.to_client = lambda data: b"\xab\xcd"
            await tables.session.request(services.read(table))

    bench = recorded()
    with pytest.raises(LinkError, match="noise") as raised:
        await bench.do(work)
    assert ("ab cd" in raised.value.cause) == is_quoted


async def test_noise_in_place_of_the_first_reply_is_quoted():
    with pytest.raises(LinkError, match="ab cd"):
        await recorded(cable={"to_client": lambda data: b"\xab\xcd"}).do(read_st1)


async def test_an_earlier_clients_reply_that_comes_before_ours_is_passed_over():
    stale = [build_packet(ERR, 0x20)]
    bench = Bench(line=TrickleLine, cable={"to_client": lambda data: (stale.pop() if stale else b"") + data})
    await bench.do(read_st1)
    assert sent(bench)[: len(OPENING)] == OPENING


async def test_a_session_begins_again_after_the_password_is_lost_twice():
    password, losses = b"open sesame".ljust(20), [b"", b""]
    cable = {"to_meter": lambda data: losses.pop() if password in data and losses else data}
    bench = Bench(line=TrickleLine, meter_password=password, password=password, cable=cable)
    assert (await bench.do(read_st1)).startswith(b"EMCM")
    assert sent(bench).count(LOGON) == 2


async def test_a_probe_that_should_not_echo_and_does_not_is_accepted():
    assert await recorded(echo=False).do(read_st1)


async def test_a_packet_that_comes_in_a_pause_is_acknowledged_and_not_taken_for_a_reply():
    heard = []

    async def work(tables):
        bench.line._unread = build_packet(services.read_reply(b"stale"))
        bench.line.cable.to_meter = lambda data: heard.append(data) or data
        await tables.session.pause(100 * MILLISECOND)
        assert (heard, bench.clock.now_us) == ([ACK], bench.line.now_us)
        return await tables.read(1)

    bench = recorded()
    assert (await bench.do(work)).startswith(b"EMCM")


async def test_half_a_packet_that_comes_in_a_pause_does_not_spoil_the_next_reply():
    async def work(tables):
        bench.line._unread = build_packet(bytes(200))[:9]
        await tables.session.pause(SECOND)
        await tables.read(1)

    bench = recorded()
    await bench.do(work)
    assert sent(bench).count(READ) == 1
    assert bench.clock.now_us - START_US < 1300 * MILLISECOND


@pytest.mark.parametrize(
    ("pause_ms", "waits_s"), [(3000, []), (3001, [19]), (10_000, [25]), (500_000, [255, 255, 35])]
)
async def test_a_pause_asks_the_meter_to_wait_a_little_longer_than_it_lasts(pause_ms, waits_s):
    async def work(tables):
        began_us = bench.line.now_us
        await tables.session.pause(pause_ms * MILLISECOND)
        return bench.line.now_us - began_us

    bench = recorded()
    assert await bench.do(work) == pause_ms * MILLISECOND
    assert [request[1] for request in bench.port.requests if request[0] == WAIT] == waits_s


@pytest.mark.parametrize(
    ("disconnect", "reply", "ending"),
    [(False, SNS, [TERMINATE]), (True, services.OK, [DISCONNECT]), (True, SNS, [DISCONNECT, TERMINATE])],
)
async def test_terminate_follows_unless_the_meter_hangs_up(disconnect, reply, ending):
    bench = recorded(quirk=answering(DISCONNECT, reply), disconnect=disconnect)
    await bench.do(read_st1)
    assert sent(bench) == [*OPENING, READ, LOGOFF, *ending]


async def test_a_dead_meter_is_sent_one_terminate_and_not_waited_for():
    bench = recorded(cable={"to_meter": lambda data: b""})
    with pytest.raises(LinkError):
        await bench.do(read_st1)
    assert (sent(bench), bench.line.events) == ([IDENTIFY] * 3 + [TERMINATE], ["open", "close"])
    assert (bench.clock.now_us - bench.line.packets[-1][0]) // MILLISECOND == pytest.approx(300, abs=20)


async def test_terminate_is_sent_even_if_the_logoff_is_lost():
    logoff = bytes((LOGOFF,))
    bench = recorded(cable={"to_meter": lambda data: b"" if data[HEADER_SIZE:-2] == logoff else data})
    assert await bench.do(read_st1)
    assert sent(bench)[-2:] == [LOGOFF, TERMINATE]


async def test_a_failed_session_can_be_reopened_and_closed_early():
    async def work(tables):
        await tables.session.reopen()
        await tables.read(1)
        await tables.session.close()
        assert sent(bench) == [*OPENING, TERMINATE, *OPENING, READ, LOGOFF, TERMINATE]
        assert (bench.line.events, tables.session.writes_sent) == (["open", "close", "open", "close"], 0)

    bench = recorded()
    await bench.do(work)


async def test_a_reopened_session_starts_with_the_usual_timers():
    async def work(tables):
        bench.line.cut()
        await tables.session.reopen()

    bench = recorded(quirk=answering(TIMING_SETUP, c1221.timing_reply(TIMING)), timing=TIMING)
    with pytest.raises(LinkError):
        await bench.do(work)
    *_, second, third = bench.line.times_ms(IDENTIFY)
    assert (third - second) // 1000 == 2


async def interrupt(bench, interruption=asyncio.CancelledError, before=lambda session: None):
    async def converse():
        async with Session(bench.line, bench.settings) as session:
            before(session)
            raise interruption("cut short")

    async def expect_the_interruption():
        with pytest.raises(interruption):
            await converse()

    await bench.clock.run(expect_the_interruption())


@pytest.mark.parametrize(
    ("interruption", "is_patient"), [(asyncio.CancelledError, False), (KeyboardInterrupt, True)]
)
async def test_a_session_that_cannot_wait_leaves_terminate_to_the_line(interruption, is_patient):
    bench = recorded(terminate_when_cancelled=is_patient)
    await interrupt(bench, interruption)
    assert (sent(bench), bench.line.events) == (OPENING, ["open", "abandon with 21"])


async def test_a_cancelled_session_hears_the_reply_out_and_then_terminates():
    def ask_for_a_long_reply(session):
        bench.line.write(session.link.send(services.read_offset(MT200, 0, 300), bench.line.now_us))

    bench = recorded("max_packet_size: 128", terminate_when_cancelled=True)
    await interrupt(bench, before=ask_for_a_long_reply)
    assert sent(bench) == [*OPENING, services.READ_OFFSET, TERMINATE]
    assert (bench.port.deadline_us, bench.line.events) == (None, ["open", "close"])
    assert bench.line.packets[-1][0] - bench.line.packets[-2][0] == pytest.approx(660_000, abs=20_000)


async def test_a_cancelled_session_does_not_hear_out_a_reply_of_many_seconds():
    def ask_for_a_long_reply(session):
        bench.line.write(session.link.send(services.read_offset(MT200, 0, 3000), bench.line.now_us))

    bench = recorded("max_packet_size: 128\nmax_packets: 32", terminate_when_cancelled=True)
    await interrupt(bench, before=ask_for_a_long_reply)
    assert bench.line.packets[len(OPENING) + 1][0] - bench.line.packets[len(OPENING)][0] < 2 * SECOND
    assert bench.port.state == BASE


@pytest.mark.parametrize("interruption", [asyncio.CancelledError, LinkError])
async def test_a_session_that_is_cut_short_sends_no_more_of_a_write(interruption):
    def begin_a_long_write(session):
        bench.line.write(session.link.send(services.write(MT200, b"x" * 200), bench.line.now_us))

    bench = recorded("max_packet_size: 128", terminate_when_cancelled=True)
    await interrupt(bench, interruption, before=begin_a_long_write)
    assert sent(bench) == [*OPENING, WRITE, TERMINATE]


@pytest.mark.parametrize(("is_late", "terminates"), [(True, 2), (False, 1)])
async def test_a_late_reply_is_not_taken_for_the_answer_to_terminate(is_late, terminates):
    def collide_with_a_late_reply(session):
        late = [build_packet(services.OK, identity=1)] * is_late
        session.link.ack_missed = True
        port = bench.port
        bench.line.cable.receive = lambda data, now_us: late.pop() if late else port.receive(data, now_us)

    bench = recorded(terminate_when_cancelled=True)
    await interrupt(bench, before=collide_with_a_late_reply)
    assert (sent(bench).count(TERMINATE), bench.port.state) == (terminates, BASE)


async def test_a_cancellation_during_the_logoff_still_terminates():
    def quirk(request, honest):
        if request[0] == LOGOFF:
            raise asyncio.CancelledError
        return honest(request)

    async def converse():
        with pytest.raises(asyncio.CancelledError):
            async with Session(bench.line, bench.settings):
                pass

    bench = recorded(quirk=quirk, terminate_when_cancelled=True)
    await bench.clock.run(converse())
    assert bench.port.state == BASE


async def test_a_cancelled_session_gives_up_on_a_line_that_hangs(monkeypatch):
    async def hang(until_us):
        await asyncio.Event().wait()

    def time_out_at_once(seconds):
        limits_s.append(seconds)
        return timeout(0)

    limits_s, timeout = [], asyncio.timeout
    monkeypatch.setattr(asyncio, "timeout", time_out_at_once)
    bench = recorded(terminate_when_cancelled=True)
    session = await bench.clock.run(Session(bench.line, bench.settings).__aenter__())
    bench.line.read = hang
    await session.__aexit__(asyncio.CancelledError, asyncio.CancelledError(), None)
    assert (limits_s, bench.line.events) == ([4], ["open", "abandon with 21"])


async def test_terminate_is_not_repeated_for_a_busy_meter():
    bench = recorded(quirk=answering(TERMINATE, BSY))
    await bench.do(read_st1)
    assert bench.services().count(TERMINATE) == 1


async def test_a_session_keeps_what_the_meter_said_of_itself():
    async def standard_of(tables):
        return tables.session.identity.standard

    assert await recorded().do(standard_of) == services.STANDARDS["c1218"]
