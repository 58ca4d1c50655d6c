"""Ordinary asyncio resumes at its exact fleet time, beside a timer that never lets the clock rest."""

import asyncio
import socket
import threading
from contextlib import suppress
from contextvars import ContextVar
from functools import partial

import pytest

from emcm.kernel.clock import DAY, MILLISECOND, SECOND, Clock, monotonic_us
from emcm.kernel.event_loop import run_from_any_loop, wall_time

START_US = 1_800_000_000 * SECOND


def busy_clock(every_us=MILLISECOND):
    clock = Clock(START_US)

    def tick():
        clock.call_later(every_us, tick)

    tick()
    return clock


async def sleep():
    await asyncio.sleep(1)


async def timeout():
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(1):
            await asyncio.Event().wait()


async def rescheduled_timeout():
    with suppress(TimeoutError):
        async with asyncio.timeout(0.25) as limit:
            limit.reschedule(limit.when() + 0.75)
            await asyncio.sleep(5)


async def wait_for():
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(asyncio.sleep(float("inf")), 1)


async def queue():
    items = asyncio.Queue()
    asyncio.get_running_loop().call_later(1, items.put_nowait, "item")
    assert await items.get() == "item"


async def lock():
    turn = asyncio.Lock()

    async def hold():
        async with turn:
            await asyncio.sleep(0.25)

    holders = [asyncio.create_task(hold()) for _ in range(4)]
    await asyncio.sleep(0)
    async with turn:
        assert all(holder.done() for holder in holders)


async def gather():
    assert await asyncio.gather(asyncio.sleep(1, "slow"), asyncio.sleep(0.5, "quick")) == ["slow", "quick"]


async def task_group():
    async with asyncio.TaskGroup() as group:
        group.create_task(asyncio.sleep(0.5))
        group.create_task(asyncio.sleep(1))


async def failing_task_group():
    async def fail():
        await asyncio.sleep(1)
        raise KeyError

    async def run_both():
        async with asyncio.TaskGroup() as group:
            group.create_task(asyncio.sleep(60))
            group.create_task(fail())

    with pytest.raises(ExceptionGroup):
        await run_both()


async def long_chain_of_tasks():
    async def nest(depth):
        await (asyncio.create_task(nest(depth - 1)) if depth else asyncio.sleep(1))

    await nest(500)


ONE_SECOND_WAITS = [
    sleep,
    timeout,
    rescheduled_timeout,
    wait_for,
    queue,
    lock,
    gather,
    task_group,
    failing_task_group,
    long_chain_of_tasks,
]


@pytest.mark.parametrize("wait_one_second", ONE_SECOND_WAITS)
@pytest.mark.parametrize("started_by", ["run", "spawn", "a timer"])
async def test_a_primitive_resumes_at_its_exact_time(wait_one_second, started_by):
    clock = busy_clock()
    resumed_us = []

    async def work():
        await wait_one_second()
        resumed_us.append(clock.now_us)

    if started_by == "run":
        await clock.run(work())
    elif started_by == "spawn":
        clock.spawn(work())
    else:
        clock.call_later(0, lambda: asyncio.create_task(work()))
    await clock.advance(2 * SECOND)
    assert resumed_us == [START_US + SECOND]


async def test_a_sleep_is_exact_to_the_microsecond_after_ten_years():
    clock = busy_clock(every_us=DAY)
    await clock.advance(3650 * DAY + 7)
    began_us = clock.now_us
    await clock.run(asyncio.sleep(0.000_003))
    assert clock.now_us - began_us == 3


async def test_a_timer_that_is_cancelled_at_its_own_instant_does_not_run():
    seen = []

    async def work():
        loop = asyncio.get_running_loop()
        loop.call_later(1, lambda: second.cancel())
        second = loop.call_later(1, seen.append, "second")
        loop.call_later(1, seen.append, "third")
        await asyncio.sleep(2)

    await busy_clock().run(work())
    assert seen == ["third"]


async def test_each_task_inherits_context_variables_and_changes_only_its_own():
    clock = busy_clock()
    name = ContextVar("name")
    seen = []

    async def work(own_name, seconds):
        inherited = name.get()
        name.set(own_name)
        await asyncio.sleep(seconds)
        seen.append((inherited, name.get(), clock.now_us - START_US))

    name.set("parent")
    clock.spawn(work("first", 1))
    clock.spawn(work("second", 2))
    await clock.advance(3 * SECOND)
    assert seen == [("parent", "first", SECOND), ("parent", "second", 2 * SECOND)]
    assert name.get() == "parent"


async def test_two_clocks_in_one_loop_keep_their_own_times():
    first, second = busy_clock(), busy_clock()
    await asyncio.gather(first.run(asyncio.sleep(1)), second.run(asyncio.sleep(3)))
    assert (first.now_us - START_US, second.now_us - START_US) == (SECOND, 3 * SECOND)


async def test_a_live_fleet_sleeps_in_fleet_time_and_its_servers_in_wall_time():
    clock = Clock(START_US)
    clock.pace(1_000_000)

    async def work():
        await asyncio.sleep(3600)
        assert clock.now_us >= START_US + 3600 * SECOND
        began_us = monotonic_us()
        with wall_time():
            await asyncio.sleep(0.05)
        assert monotonic_us() - began_us >= 49 * MILLISECOND

    await clock.run(work())


async def test_a_live_fleet_keeps_going_beside_a_task_that_never_rests():
    clock = Clock(START_US)
    clock.pace(1000)

    async def work():
        sleeping = clock.sleep(SECOND)
        while not sleeping.done():
            await asyncio.sleep(0)

    await clock.run(work())
    assert clock.now_us >= START_US + SECOND


async def test_a_live_fleet_that_is_behind_lets_an_instants_work_end_in_that_instant():
    """Otherwise a meter's session would time out between a commit and the write that waits for it."""
    clock = Clock(START_US)
    clock.pace(1_000_000)

    async def work():
        for _ in range(100):
            await clock.sleep(SECOND)
            woken_us = clock.now_us
            await clock.run_io(partial(asyncio.sleep, 0))
            for _ in range(4):
                await asyncio.sleep(0)
            assert clock.now_us == woken_us

    await clock.run(work())


async def test_sockets_are_served_while_virtual_time_races():
    near, far = socket.socketpair()
    with near, far:
        near.setblocking(False)
        asyncio.get_running_loop().call_later(0.01, far.send, b"hello")
        assert await busy_clock().run(asyncio.get_running_loop().sock_recv(near, 5)) == b"hello"


async def test_an_error_in_a_timer_ends_the_run():
    clock = busy_clock()
    clock.call_later(SECOND, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        await clock.advance(DAY)
    assert clock.now_us == START_US + SECOND


def test_a_clock_refuses_an_ordinary_loop():
    with pytest.raises(RuntimeError, match="needs its own event loop"):
        asyncio.run(Clock().advance(SECOND))


def test_virtual_time_can_be_awaited_and_cancelled_from_an_ordinary_loop():
    clock = busy_clock()
    has_ended = threading.Event()

    async def never_end():
        try:
            await clock.run(asyncio.Event().wait())
        finally:
            has_ended.set()

    async def main():
        assert await run_from_any_loop(clock.run(asyncio.sleep(1, "result"))) == "result"
        assert clock.now_us == START_US + SECOND
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(run_from_any_loop(never_end()), 0.2)

    asyncio.run(main())
    assert has_ended.is_set()
