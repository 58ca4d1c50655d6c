"""`meter serve --fault`: what a client meets under each fault, in virtual time."""

from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emcm.client.errors import PasswordError
from emcm.client.settings import ClientSettings
from emcm.fleet.faults.kinds import DATA, KINDS, LINE
from emcm.kernel.clock import DAY, HOUR, MILLISECOND, MINUTE, SECOND
from emcm.kernel.errors import InputError
from emcm.links.line import LinkError
from emcm.meter.port import PortOptions
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.packet import ACK, NAK, TOGGLE, build_packet, is_good_packet
from emcm.serving.faults import parse_fault
from emcm.workbench.conformance.suite import conform
from tests.helpers.broken_meters import SpeedLine
from tests.helpers.serving import get, line_end, served, talk

SERIAL = "ST1.MFG_SERIAL_NUMBER"
NAME = "ST5.IDENTIFICATION"
IDENTIFY = build_packet(b"\x20")
IDENTIFIED = ACK + build_packet(bytes.fromhex("0000010000"))
LOGON = services.logon(0, "test")


def packets(*requests):
    return [build_packet(request, TOGGLE * (index % 2)) for index, request in enumerate(requests)]


def replies(end, *requests):
    """Log on as a client that never repeats itself, and return the data of each reply, or None."""
    answers = [end.receive(ACK + packet, 1) for packet in packets(b"\x20", LOGON, *requests)]
    return [answer[7:-2] if answer else None for answer in answers[2:]]


def test_every_fault_of_a_line_or_a_meter_is_served():
    expected = {name for name, kind in KINDS.items() if kind.where in (LINE, DATA)} | {"power_cut", "blink"}
    assert {name for name, kind in KINDS.items() if kind.on_served} == expected


@pytest.mark.parametrize("kind", ["unplug", "meter_dead", "power", "noise rate=100%"])
async def test_a_fault_lasts_unless_it_has_a_time(kind):
    lasting = served(kind)
    await lasting.clock.advance(1000 * DAY)
    with pytest.raises(LinkError):
        await get(lasting, SERIAL)

    timed = served(f"{kind} in=1m for=1m")
    assert int(await get(timed, SERIAL)) == 1
    await timed.clock.advance(MINUTE)
    with pytest.raises(LinkError):
        await get(timed, SERIAL)
    await timed.clock.advance(MINUTE)
    assert int(await get(timed, SERIAL)) == 1


@pytest.mark.parametrize(
    "fault", ["noise rate=5%", "lost_ack rate=100%", "echo", "meter_busy for=3s", "meter_slow"]
)
async def test_a_good_client_gets_through(fault):
    meters = served(fault, seed=2)

    async def write_and_read(client):
        await client.set({NAME: "through"})
        return await client.get(NAME)

    assert (await talk(meters, write_and_read)).strip() == "through"
    assert meters.faults.fired == {fault.split()[0]: 1}


async def test_a_slow_meter_acknowledges_at_once_and_replies_late():
    end = line_end(served("meter_slow by=1500ms"))
    assert end.receive(IDENTIFY, SECOND) == ACK
    assert end.deadline_us == 2500 * MILLISECOND
    assert end.expire(end.deadline_us) == IDENTIFIED[1:]


async def test_a_late_reply_does_not_outlast_a_power_cut():
    meters = served("meter_slow by=1500ms", "blink in=1s")
    end = line_end(meters)
    assert end.receive(IDENTIFY, 1) == ACK
    await meters.clock.advance(1500 * MILLISECOND)
    assert end.expire(end.deadline_us) == b""
    assert end.deadline_us is None


async def test_an_echo_begins_and_ends_only_between_sessions():
    meters = served("echo in=1s for=2s")
    end = line_end(meters)
    identify, terminate, identify_again, logon = packets(b"\x20", b"\x21", b"\x20", LOGON)
    assert end.receive(identify, 1) == IDENTIFIED
    await meters.clock.advance(2 * SECOND)
    assert end.receive(ACK + terminate + ACK, 2 * SECOND).startswith(ACK)
    assert end.receive(identify_again, 2 * SECOND).startswith(identify_again + ACK)
    await meters.clock.advance(2 * SECOND)
    assert end.receive(ACK + logon, 4 * SECOND).startswith(ACK + logon + ACK)


async def test_a_dropped_write_is_accepted_and_only_that_one_is_not_made():
    write = services.write_offset(5, 0, b"AB")
    read = services.read_offset(5, 0, 2)
    accepted, first, _, second = replies(line_end(served("dropped_write")), write, read, write, read)
    assert accepted == services.OK
    assert first != second == services.read_reply(b"AB")


async def test_a_power_cut_after_a_write_keeps_the_write_and_loses_its_reply():
    meters = served("power after=write 2 for=10s")
    writes = [services.write_offset(5, offset, b"X") for offset in range(3)]
    assert replies(line_end(meters), *writes) == [services.OK, None, None]
    await meters.clock.advance(10 * SECOND)
    assert (await get(meters, NAME)).count("X") == 2
    assert await get(meters, "ST3.POWER_FAILURE_FLAG")


@pytest.mark.parametrize("fault", ["blink in=1s", "meter_reset in=1s"])
async def test_the_meter_forgets_the_session_of_every_connection(fault):
    meters = served(fault)
    ends = [line_end(meters), line_end(meters)]
    for end in ends:
        assert replies(end, services.read_offset(1, 0, 1))[0].startswith(services.OK)
    await meters.clock.advance(2 * SECOND)
    for end in ends:
        answer = end.receive(build_packet(services.read(5), TOGGLE), 2 * SECOND)
        assert answer[7] == services.ResponseCode.ISSS


async def test_a_fault_after_an_event_spoils_one_packet_even_if_the_next_comes_in_the_same_read():
    end = line_end(served("lost_ack after='ack 1'"))
    assert end.receive(IDENTIFY + IDENTIFY, 1) == ACK


@pytest.mark.parametrize("password", [b"main", b"lesser"])
async def test_every_password_is_refused_while_the_fault_lasts(password):
    own = {"password": b"main".ljust(20), "passwords": {2: b"lesser".ljust(20)}}
    meters = served("wrong_password for=1m", **own)
    with pytest.raises(PasswordError):
        await get(meters, SERIAL, password=password.ljust(20))
    await meters.clock.advance(MINUTE)
    assert int(await get(meters, SERIAL, password=password.ljust(20))) == 1


async def test_a_procedure_is_late_in_real_time_and_for_a_later_connection_too():
    meters = served("late_procedure by=8s", speed=1000)
    result = services.read_offset(8, 3, 1)
    call = services.write(7, bytes((7, 0, 1)))
    assert replies(line_end(meters), call, result) == [services.OK, services.read_reply(b"\1")]
    assert replies(line_end(meters), result) == [services.read_reply(b"\1")]

    assert (await talk(meters, lambda client: client.call("SP7"))).result == 0
    assert 8 * SECOND < meters.clock.now_us < 12 * SECOND


async def test_a_stuck_relay_moves_once_the_fault_is_over():
    async def open_relay(client):
        await client.call("SP21", {"NEW_LEVEL": 0, "CONTROL_POINTS": [0]})
        return await client.get("ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL")

    meters = served("stuck_relay for=1m")
    assert await talk(meters, open_relay) == 100
    await meters.clock.advance(MINUTE)
    assert await talk(meters, open_relay) == 0


async def test_a_swap_brings_another_meter_and_then_the_first_as_it_was():
    meters = served("meter_swap in=1m for=1h")
    await talk(meters, lambda client: client.set({NAME: "first"}))
    await meters.clock.advance(MINUTE)
    with pytest.raises(LinkError):
        await get(meters, SERIAL)
    await meters.clock.advance(MINUTE)
    assert int(await get(meters, SERIAL)) == 10_000_000_001
    assert "first" not in await get(meters, NAME)
    await meters.clock.advance(HOUR)
    assert int(await get(meters, SERIAL)) == 1
    assert "first" in await get(meters, NAME)


async def test_rounds_repeat_and_chance_picks_a_share_of_the_meters():
    meters = served("blink every=10s times=3 chance=25%", count=100)
    await meters.clock.advance(HOUR)
    blinks = [meters.sockets.meter(number).power_changes // 2 for number in meters.numbers]
    assert 55 < sum(blinks) == meters.faults.fired["blink"] < 95
    assert {0, 1, 2} <= set(blinks) <= {0, 1, 2, 3}


TRAFFIC = ACK.join(packets(b"\x20", LOGON, *[services.read_offset(1, at, 4) for at in range(20)])) + b"\0junk"
SPOILERS = "noise rate=10%", "lost_ack rate=10%", "echo", "meter_reset after=packet 15"


def answer_in_pieces(cuts, seed):
    end = line_end(served(*SPOILERS, seed=seed))
    edges = [0, *sorted(cuts), len(TRAFFIC)]
    return b"".join(end.receive(TRAFFIC[start:stop], 1) for start, stop in pairwise(edges))


@given(st.sets(st.integers(0, len(TRAFFIC))), st.integers(0, 20))
def test_equal_seeds_and_traffic_give_equal_faults_however_the_bytes_are_split(cuts, seed):
    assert answer_in_pieces(cuts, seed) == answer_in_pieces((), seed)


def test_byte_by_byte_is_no_different_and_another_seed_is():
    assert answer_in_pieces(range(len(TRAFFIC)), 1) == answer_in_pieces((), 1) != answer_in_pieces((), 2)


def test_noise_is_one_wrong_bit():
    answer = line_end(served("noise after=packet 1")).receive(IDENTIFY, 1)
    assert (int.from_bytes(answer) ^ int.from_bytes(IDENTIFIED)).bit_count() == 1


def test_a_packet_that_stalls_is_refused_at_the_character_timer():
    end = line_end(served("noise rate=0"))
    assert end.receive(IDENTIFY[:6], SECOND) == b""
    due_us = 1500 * MILLISECOND
    out = b""
    while end.deadline_us is not None:
        assert end.deadline_us == due_us
        out += end.expire(due_us)
    assert out == NAK
    assert is_good_packet(end.receive(IDENTIFY, 2 * SECOND)[1:])


@pytest.mark.parametrize("protocol", ["c1218", "c1221"])
async def test_a_fast_meter_whose_faults_never_strike_conforms(protocol):
    key = b"8 bytes!" if protocol == "c1221" else None
    meters = served("noise rate=0", speed=3600)
    line = SpeedLine(meters.clock, line_end(meters, 1, protocol, PortOptions(key=key)))
    settings = ClientSettings(protocol=protocol, key=key, session_baud=19200)
    verdicts = await meters.clock.run(conform(line, settings))
    assert [verdict for verdict in verdicts if verdict.passed is False] == []
    assert sum(verdict.passed is True for verdict in verdicts) >= 10


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is not a kind and its keys"),
        ("rate=10%", "is not a kind and its keys"),
        ("noise 10%", "is not a kind and its keys"),
        ("noize", "did you mean 'noise'"),
        ("jam", "strikes an endpoint or its network"),
        ("reset for=1s", "strikes an endpoint or its network"),
        ("noise rat=1%", "did you mean 'rate'"),
        ("noise rate=1% rate=2%", "given twice"),
        ("noise rate=", "rate"),
        ("noise for=10", "give it a unit"),
        ("echo rate=1%", "takes no 'rate'"),
        ("doubled", "needs datagrams"),
        ("noise to=all", "'to' names endpoints"),
        ("noise point=uplink_start", "takes no 'point'"),
        ("power after=operation 1", "only an endpoint can count operations"),
        ("blink times=2", "add 'every'"),
    ],
)
def test_a_fault_with_no_meaning_here_is_refused_with_the_reason(text, words):
    with pytest.raises(InputError, match=words):
        parse_fault(text, "c1218")


def test_a_fault_that_the_model_can_never_have_is_refused():
    with pytest.raises(InputError, match="needs a meter with a relay"):
        served("stuck_relay", model="kv2c")


async def test_a_client_reads_spoilt_data_until_the_fault_ends():
    register = "ST23.TOT_DATA_BLOCK.SUMMATIONS[0]"
    clean = served()
    meters = served("spike size=7kWh", "stuck_register in=1m for=1h", "tamper size=0%", "rollover in=2h")

    async def read_after(minutes):
        for each in (clean, meters):
            await each.clock.advance(int(minutes * 60) * SECOND)
        return await get(clean, register), await get(meters, register)

    true, shown = await read_after(0.5)
    assert shown == true + 7000
    assert await get(meters, "ST3.TAMPER_DETECT_FLAG")
    (true, shown), (later_true, later_shown) = await read_after(5), await read_after(50)
    assert (later_true > true, later_shown) == (True, shown)
    assert shown < (await read_after(30))[1] < 2**30 < (await read_after(60))[1]
    assert (await read_after(24 * 60))[1] < 2000
    with pytest.raises(InputError, match="needs a meter with a log or counters"):
        served("sag")
