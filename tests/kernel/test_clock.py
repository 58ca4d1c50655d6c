import asyncio

import pytest

from emcm.kernel.clock import DAY, Clock
from emcm.kernel.errors import EmcmError
from emcm.kernel.event_loop import wall_time


async def test_timers_fire_by_time_then_in_the_order_set():
    clock, fired = Clock(), []
    timers = [clock.call_at(at, fired.append, name) for at, name in ((9, "c"), (5, "a"), (5, "b"), (7, "no"))]
    clock.call_first_at(5, lambda: fired.append("first"))
    clock.cancel(timers[-1])
    await clock.advance(400 * DAY)
    assert (fired, clock.now_us) == (["first", "a", "b", "c"], 400 * DAY)


async def test_time_stands_still_for_real_io():
    clock = Clock()
    clock.call_at(1, lambda: None)

    async def work():
        await clock.run_io(lambda: asyncio.sleep(0.01))
        return clock.now_us

    assert await clock.run(work()) == 0


async def test_a_failed_task_stops_the_clock():
    async def fail():
        await clock.sleep(5)
        raise KeyError

    clock = Clock()
    clock.spawn(fail())
    with pytest.raises(KeyError):
        await clock.advance(DAY)


async def test_work_that_can_never_end_is_an_error_not_a_hang():
    with pytest.raises(EmcmError, match="run out of events"):
        await Clock().run(asyncio.Event().wait())


async def test_a_paced_clock_can_be_advanced_while_it_waits():
    clock = Clock()
    clock.pace(1000)

    async def work():
        for _ in range(3):
            with wall_time():
                await asyncio.sleep(0.01)
            await clock.advance(DAY)

    await clock.run(work())
    assert 3 * DAY < clock.now_us < 4 * DAY


async def test_the_end_of_an_instant_comes_after_its_timers_and_tasks():
    clock, seen = Clock(), []

    async def task():
        await clock.sleep(5)
        clock.call_later(0, seen.append, "a timer that a task set")

    clock.call_at(5, clock.call_at_end_of_instant, lambda: seen.append(clock.now_us))
    clock.call_at(6, seen.append, "later")
    clock.spawn(task())
    await clock.advance(10)
    assert seen == ["a timer that a task set", 5, "later"]


async def test_a_cancelled_advance_stops_where_it_is_or_where_another_is_going():
    clock = Clock()
    clock.pace(1e-9)

    async def work():
        far, near = (asyncio.ensure_future(clock.advance(days * DAY)) for days in (3000, 20))
        await clock.sleep(10 * DAY)
        far.cancel()
        await near
        with wall_time():
            await asyncio.sleep(0.02)

    await clock.run(work())
    assert (clock.now_us, clock.paced) == (20 * DAY, True)
