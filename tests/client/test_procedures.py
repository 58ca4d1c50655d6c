from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from emcm.client import meter_time, procedures
from emcm.client.errors import MeterError, NotAllowedError
from emcm.kernel.clock import DAY, SECOND
from emcm.protocols.c1218 import services
from tests.helpers.emulated_meter import START_US, Bench

CHICAGO = ZoneInfo("America/Chicago")


def unfinished(times):
    left = [times]

    def quirk(request, honest):
        reply = honest(request)
        if request == services.read(8) and reply[3] == 7 and left[0]:
            left[0] -= 1
            return services.read_reply(reply[3:6] + b"\x01")
        return reply

    return quirk


async def test_clearing_the_flags():
    bench = Bench("byte_order: big\ntables: {ST3: {hex: 01 0900 00 55}}")
    assert await bench.do(lambda tables: procedures.call(tables, 7)) == procedures.ProcedureCompletion(
        0, bytes(3)
    )
    assert bench.table(3) == bytes.fromhex("01 0000 00 55")
    assert bench.table(7) == bytes.fromhex("0007 01")


@pytest.mark.parametrize(("polls", "result", "seconds"), [(5, 0, range(2, 4)), (999, 1, range(30, 32))])
async def test_an_unfinished_procedure_is_polled_and_never_written_again(polls, result, seconds):
    bench = Bench(quirk=unfinished(polls))
    assert (await bench.do(lambda tables: procedures.call(tables, 7))).result == result
    assert bench.services().count(services.WRITE) == 1
    assert (bench.clock.now_us - START_US) // SECOND in seconds


async def test_an_earlier_result_is_not_taken_for_ours():
    bench = Bench()
    await bench.do(lambda tables: procedures.call(tables, 7))
    bench.port.quirk = lambda request, honest: b"\0" if request[0] == services.WRITE else honest(request)
    with pytest.raises(MeterError, match="ST8 never answered for SP7"):
        await bench.do(lambda tables: procedures.call(tables, 7))


def showing(st8):
    """A quirk: ST8 holds these bytes, whatever is run."""
    return lambda request, honest: (
        services.read_reply(st8) if request == services.read(8) else honest(request)
    )


@pytest.mark.parametrize(("st8", "sequence"), [("0700 09", 10), ("0700 fd 00", 254), ("0700 fe 00", 1)])
async def test_the_sequence_number_follows_the_last_and_is_never_255(st8, sequence):
    assert await Bench(quirk=showing(bytes.fromhex(st8))).do(procedures.fresh_sequence) == sequence


async def test_sequence_numbers_differ_when_st8_is_empty():
    async def work(tables):
        return {await procedures.fresh_sequence(tables) for _ in range(5)}

    assert len(await Bench(quirk=showing(b"")).do(work)) == 5


async def test_an_st8_that_never_answers_is_quoted_up_to_its_result():
    bench = Bench(quirk=showing(bytes.fromhex("1200 01 02 abcd")))
    with pytest.raises(MeterError, match=r"starts with 12 00 01 02$"):
        await bench.do(lambda tables: procedures.call(tables, 7))
    assert (bench.clock.now_us - START_US) // SECOND == 30


async def test_a_later_session_finds_the_result_by_its_sequence_number():
    bench = Bench()
    completion = await bench.do(lambda tables: procedures.call(tables, 7, sequence=77))
    assert await bench.do(lambda tables: procedures.find_result(tables, 7, 77)) == completion
    assert await bench.do(lambda tables: procedures.find_result(tables, 7, 78)) is None
    assert await bench.do(lambda tables: procedures.find_result(tables, 9, 77)) is None
    bench.port.quirk = showing(bytes((7, 0, 77)))
    assert await bench.do(lambda tables: procedures.find_result(tables, 7, 77)) is None


@pytest.mark.parametrize("time_format", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("changes", "days", "shown"),
    [
        ("", 0, datetime(2027, 1, 4, 4, 20)),
        ("", 181, datetime(2027, 7, 4, 5, 20)),
        ("zone_offset_minutes: -480\nbyte_order: big", 0, datetime(2027, 1, 4, 2, 20)),
    ],
)
async def test_the_clock_is_set_in_the_meters_zone_or_else_ours(time_format, changes, days, shown):
    bench = Bench(f"time_format: {time_format}\n{changes}", zone=CHICAGO)
    await bench.clock.advance(days * DAY)
    bench.meter.set_time(datetime(2001, 2, 3), bench.clock.now_us)
    assert (await bench.do(meter_time.set_time)).result == 0
    assert (await bench.do(meter_time.read_time)).replace(second=0) == shown


async def test_no_zone_is_guessed():
    bench = Bench(zone=None)
    with pytest.raises(NotAllowedError, match="time zone"):
        await bench.do(meter_time.set_time)
    assert services.WRITE not in bench.services()


async def test_a_meter_with_no_clock():
    with pytest.raises(MeterError, match="no clock"):
        await Bench("time_format: 0").do(meter_time.set_time)
