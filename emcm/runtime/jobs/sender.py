"""Sending the programs of an audit or a rollout through the parts of a fleet.

The rollout itself runs on the coordinator, which has no endpoints. Each campaign that it starts becomes an
order to the parts that have its members. Before the coordinator's time moves on, those parts run ahead and
give a *forecast*: when each of their members gets its outcome. The rollout then sees every outcome at its own
time, as it would in one process.
"""

import asyncio
from bisect import bisect_right
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from emcm.controller.stored import RUNNING
from emcm.controller.wave_tally import WaveTally
from emcm.fleet.fleet import RunningFleet
from emcm.fleet.state import opened_to_read
from emcm.kernel.clock import HOUR, Timer
from emcm.rollout.sender import Answers, Sender, read_answers
from emcm.runtime.jobs.job import Part
from emcm.runtime.jobs.worker_pool import WorkerPool

# A part with silent members runs at least this much further than is needed, so that it is seldom run again.
_LEAST_MARGIN_US = HOUR


class _Forecast(NamedTuple):
    """What becomes of a part's members, unless the part gets another order."""

    outcome_times_us: Mapping[int, Sequence[int]]  # see `Part`
    first_doubt_us: int | None  # likewise
    until_us: int | None  # how far it goes, or None if every member has an outcome

    def has_doubt_by(self, at_us: int) -> bool:
        return self.first_doubt_us is not None and self.first_doubt_us <= at_us


@dataclass(slots=True)
class _SharedCampaign:
    """A campaign whose members are in the parts. The coordinator has a copy of it with none."""

    sizes: Mapping[int, int]  # by part, for those that have any of its members
    end_timer: Timer | None = None  # ends the coordinator's copy when the last member has its outcome


class PartSender(Sender):
    """Starts and follows one rollout's campaigns in the parts of a fleet, where no endpoint is busy at first.

    A rollout never sends to an endpoint that is busy with one of its own campaigns. So the coordinator, which
    knows of no members, is right when it says that no endpoint is busy.
    """

    def __init__(self, coordinator: RunningFleet, pool: WorkerPool) -> None:
        super().__init__(coordinator, coordinator.controller)
        # Called now and then while the parts work, as the coordinator's event loop stands still meanwhile.
        self.on_progress: Callable[[], None] = lambda: None
        # Its copies of the campaigns have no members, so only `_set_end_timers` may end them.
        self._campaigns.on_wave_end = lambda _: None
        self._pool = pool
        self._part_of = pool.assign_parts()
        self._shared: dict[int, _SharedCampaign] = {}  # by id
        self._members_withdrawn = 0
        self._forecasts = dict.fromkeys(pool.parts, _Forecast({}, None, None))
        self._outdated: set[int] = set()  # the parts that have had an order since their forecast
        self._gauges: Mapping[int, int] = {}  # of the parts that are running ahead just now

    def start_campaign(self, name: str, message: bytes, addresses: Sequence[int]) -> int:
        counters = self._controller.counters
        # A part takes message numbers of its own for aborts, and no campaign may get one of those.
        message_number = counters.peek("message") + self._members_withdrawn
        counters.skip_to("message", message_number)
        id_ = super().start_campaign(name, message, [])
        self._campaigns.proceed(self._campaigns.find(id_), WaveTally.unsent([1]))

        members_by_part: defaultdict[int, list[int]] = defaultdict(list)
        for address in addresses:
            members_by_part[self._part_of[address]].append(address)
        for part, members in members_by_part.items():
            self._order(part, _start_campaign, id_, message_number, name, message, members)
        self._shared[id_] = _SharedCampaign({part: len(members) for part, members in members_by_part.items()})
        return id_

    def withdraw(self, id_: int, addresses: Sequence[int] | None = None) -> None:
        if not self._is_running(id_):
            return
        for part, size in self._shared[id_].sizes.items():
            has_doubt = self._forecasts[part].has_doubt_by(self._clock.now_us)
            if has_doubt or self._count_outcomes(part, id_) < size:
                self._members_withdrawn += size
                self._order(part, _withdraw, id_, addresses)

    def count_unanswered(self, ids: Collection[int]) -> int:
        return sum(
            size - self._count_outcomes(part, id_)
            for id_ in ids
            for part, size in self._shared[id_].sizes.items()
        )

    def progress(self) -> tuple[int, int]:
        """Return how many members of the awaited campaigns have been run to an outcome, and of how many."""
        counts = {
            part: _count_members(forecast.outcome_times_us, self._awaited)
            for part, forecast in self._forecasts.items()
        }
        total = sum(sum(self._shared[id_].sizes.values()) for id_ in self._awaited)
        return sum({**counts, **self._gauges}.values()), total

    def finish(self) -> None:
        """Bring the parts to the coordinator's time. Call this once the rollout has stopped."""
        unsettled = [
            part
            for part, forecast in self._forecasts.items()
            if part in self._outdated or forecast.until_us is not None or forecast.first_doubt_us is not None
        ]
        self._pool.finish(self._clock.now_us, unsettled)

    async def _wait_at_most(self, ids: Collection[int], duration_us: int) -> None:
        await self._clock.run_io(partial(self._look_ahead, self._clock.now_us + duration_us))
        await super()._wait_at_most(ids, duration_us)

    async def _read_answers(self, ids: Collection[int]) -> AsyncIterator[Answers]:
        """Yield the answers of one part after another."""
        await self._clock.run_io(partial(self._look_ahead, self._clock.now_us))
        parts = {part for id_ in ids for part in self._shared[id_].sizes}
        for part in sorted(parts):
            yield await self._clock.run_io(partial(self._read_part, part, ids))

    async def _read_part(self, part: int, ids: Collection[int]) -> Answers:
        now_us = self._clock.now_us
        if self._forecasts[part].has_doubt_by(now_us):
            # At any other time, its state might differ by a late answer.
            self._pool.ask([part], _flush, at_us=now_us)
        async with opened_to_read(self._pool.state_of(part)) as store:
            answers = await read_answers(store, ids)
        return {member: answer for member, answer in answers.items() if answer.ended_us < now_us}

    # Forecasts

    def _order(self, part: int, action: Callable[..., None], *args: object) -> None:
        """Give a part an order, which may change when its members get their outcomes."""
        self._pool.order(part, self._clock.now_us, action, *args)
        if part in self._outdated:
            return
        self._outdated.add(part)
        for campaign in self._shared.values():
            if part in campaign.sizes:
                self._clock.cancel(campaign.end_timer)

    async def _look_ahead(self, needed_us: int) -> None:
        """Make sure that each part has a forecast that holds up to this time."""
        lacking = [
            part
            for part, forecast in self._forecasts.items()
            if part in self._outdated or (forecast.until_us is not None and forecast.until_us <= needed_us)
        ]
        if not lacking:
            return
        # The margin grows with the time that has passed, so a long wait takes few runs.
        until_us = needed_us + max(_LEAST_MARGIN_US, needed_us - self._clock.start_us)
        gauge = partial(_measure_progress, self._awaited)
        self._forecasts |= self._pool.ask(lacking, _run_ahead, until_us, gauge=gauge, show=self._on_gauges)
        self._outdated.clear()
        self._gauges = {}
        self._set_end_timers()

    def _on_gauges(self, gauges: Mapping[int, int]) -> None:
        self._gauges = gauges
        self.on_progress()

    def _set_end_timers(self) -> None:
        """Have each running campaign end at its last outcome, if the forecasts have all of them."""
        clock = self._clock
        for id_, campaign in self._shared.items():
            if not self._is_running(id_):
                continue
            clock.cancel(campaign.end_timer)
            times_us = [self._outcome_times_us(part, id_) for part in campaign.sizes]
            if sum(map(len, times_us)) == sum(campaign.sizes.values()):
                end_us = max(own_times_us[-1] for own_times_us in times_us)
                end = partial(self._campaigns.proceed, self._campaigns.find(id_), WaveTally.unsent([]))
                campaign.end_timer = clock.call_at(end_us, clock.call_at_end_of_instant, end)

    def _is_running(self, id_: int) -> bool:
        return self.has_campaign(id_) and self._campaigns.find(id_).state == RUNNING

    def _outcome_times_us(self, part: int, id_: int) -> Sequence[int]:
        return self._forecasts[part].outcome_times_us.get(id_, ())

    def _count_outcomes(self, part: int, id_: int) -> int:
        """Count a campaign's members in one part that have an outcome by now."""
        return bisect_right(self._outcome_times_us(part, id_), self._clock.now_us)


def _count_members(outcome_times_us: Mapping[int, Sequence[int]], ids: Collection[int]) -> int:
    return sum(len(outcome_times_us.get(id_, ())) for id_ in ids)


# The functions below are the parts' orders and questions.


def _start_campaign(
    fleet: RunningFleet, id_: int, message_number: int, name: str, message: bytes, addresses: Sequence[int]
) -> None:
    fleet.controller.counters.skip_to("campaign", id_)
    fleet.controller.counters.skip_to("message", message_number)
    Sender(fleet, fleet.controller).start_campaign(name, message, addresses)


def _withdraw(fleet: RunningFleet, id_: int, addresses: Sequence[int] | None) -> None:
    Sender(fleet, fleet.controller).withdraw(id_, addresses)


async def _run_ahead(part: Part, until_us: int) -> _Forecast:
    """Run until every member has an outcome, but no further than `until_us`, and write the state out."""
    fleet = part.fleet
    campaigns = fleet.campaigns
    stop = asyncio.get_running_loop().create_future()

    async def wait_for_campaigns() -> None:
        for id_ in list(campaigns.known):
            await campaigns.wait(id_)
        fleet.clock.wake(stop)

    waiting = fleet.clock.spawn(wait_for_campaigns())
    timer = fleet.clock.call_at(until_us, fleet.clock.wake, stop)
    await fleet.run(stop)
    is_complete = waiting.done()
    waiting.cancel()
    fleet.clock.cancel(timer)
    await fleet.committed()
    return _Forecast(dict(part.outcome_times_us), part.first_doubt_us, None if is_complete else until_us)


async def _flush(part: Part) -> None:
    await part.fleet.store.flush()


def _measure_progress(ids: Collection[int], part: Part) -> int:
    return _count_members(part.outcome_times_us, ids)
