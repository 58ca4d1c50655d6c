"""A campaign across the parts of a fleet.

Access points affect each other only where a wave ends. So each part runs until its own share of the wave has
ended. The wave ends with the slowest, and the coordinator and all parts then act on the sum of their tallies.
"""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from emcm.controller.campaigns import CampaignPolicy
from emcm.controller.stored import DOUBTFUL, RUNNING, Campaign
from emcm.controller.wave_tally import WaveTally
from emcm.fleet.fleet import RunningFleet
from emcm.program.named_fields import NamedFields
from emcm.runtime.jobs.job import Part, run_until
from emcm.runtime.jobs.worker_pool import WorkerPool, answer_nothing


@dataclass(frozen=True, slots=True)
class SplitCampaign:
    """What each part has to know of a campaign, apart from its own members."""

    name: str
    message: bytes
    names: NamedFields | None
    policy: CampaignPolicy


class _Standing(NamedTuple):
    """How a part's members stood at a time."""

    at_us: int
    tally: WaveTally
    # Whether the tally holds until the part is sent another wave: no member is silent or in doubt.
    is_settled: bool = True


async def run_campaign(
    pool: WorkerPool, campaign: SplitCampaign, addresses: Sequence[int], show: Callable[[int, int], None]
) -> int:
    """Run a campaign until it is done or halted, and return its id. No endpoint may be busy.

    `show` is given the number of endpoints that have ended, and the number in all.
    """
    async with pool.open_coordinator() as coordinator:
        waves = _WaveRunner(pool, coordinator, lambda ended: show(ended, len(addresses)))
        campaign_id = waves.start(campaign, addresses)
        await waves.run(campaign_id)
        await coordinator.committed()
        return campaign_id


class _WaveRunner:
    """Takes one campaign from wave to wave. The coordinator has a copy of it with no members."""

    def __init__(self, pool: WorkerPool, coordinator: RunningFleet, show: Callable[[int], None]) -> None:
        self._pool = pool
        self._coordinator = coordinator
        self._clock = coordinator.clock
        self._show = show
        self._last_wave = 0
        # These two are by part.
        self._standings: dict[int, _Standing] = {}
        self._members_ended: dict[int, int] = {}

    def start(self, campaign: SplitCampaign, addresses: Sequence[int]) -> int:
        """Have the coordinator and each part create the campaign, and return its id."""
        pool = self._pool
        now_us = self._clock.now_us
        waves = campaign.policy.assign_waves(addresses, self._coordinator.groups)
        self._last_wave = max(waves)
        part_of = pool.assign_parts()
        waves_by_part: dict[int, dict[int, int]] = {part: {} for part in pool.parts}
        for address, wave in zip(addresses, waves, strict=True):
            waves_by_part[part_of[address]][address] = wave

        reply_us = self._coordinator.config.radio_timing().reply_us
        for part, own_waves in waves_by_part.items():
            pool.order(part, now_us, _start, campaign, own_waves)
            self._standings[part] = _Standing(now_us, WaveTally.unsent(own_waves.values(), reply_us))
        if campaign.names is not None:
            # A program that does not fit some meter is refused before any part has run for long.
            pool.ask(pool.parts, answer_nothing)
        _start(self._coordinator, campaign, {})
        return max(self._coordinator.campaigns.known)

    async def run(self, campaign_id: int) -> None:
        campaign = self._coordinator.campaigns.find(campaign_id)
        self._proceed(campaign)
        while campaign.state == RUNNING:
            end_us = self._run_wave(campaign)
            await run_until(self._coordinator, end_us)
            self._proceed(campaign)
        unsettled = [part for part, standing in self._standings.items() if not standing.is_settled]
        self._pool.finish(self._clock.now_us, unsettled)

    def _proceed(self, campaign: Campaign) -> None:
        """Have everyone act on the whole fleet's tally."""
        tally = WaveTally.add_up([standing.tally for standing in self._standings.values()])
        _proceed(self._coordinator, campaign.id, tally)
        for part in self._pool.parts:
            self._pool.order(part, self._clock.now_us, _proceed, campaign.id, tally)

    def _run_wave(self, campaign: Campaign) -> int:
        """Find out when the latest wave ends, and how each part stands then. Return that time."""
        standings = self._standings
        waiting = [
            part
            for part, standing in standings.items()
            if campaign.wave in standing.tally.held_waves or standing.tally.silent
        ]
        is_last_wave = campaign.wave == self._last_wave
        standings |= self._pool.ask(
            waiting, _run_to_end_of_wave, campaign.id, is_last_wave, gauge=_count_ended, show=self._on_gauges
        )
        end_us = max(standing.at_us for standing in standings.values())
        outdated = [part for part, each in standings.items() if each.at_us < end_us and not each.is_settled]
        standings |= self._pool.ask(
            outdated, _find_standing, campaign.id, at_us=end_us, gauge=_count_ended, show=self._on_gauges
        )
        return end_us

    def _on_gauges(self, members_ended: Mapping[int, int]) -> None:
        for part, count in members_ended.items():
            # A part that is run again counts from 0.
            self._members_ended[part] = max(count, self._members_ended.get(part, 0))
        self._show(sum(self._members_ended.values()))


# The functions below are the parts' orders and questions.


def _start(fleet: RunningFleet, campaign: SplitCampaign, waves: Mapping[int, int]) -> None:
    """Create the campaign for the endpoints that `waves` gives a wave. Nothing is sent yet."""
    addresses = list(waves)
    fleet.check_program(campaign.message, campaign.names, addresses)
    # No part may decide by itself to go on to the next wave.
    fleet.campaigns.on_wave_end = lambda _: None
    started = fleet.campaigns.start(
        campaign.name, campaign.message, addresses, campaign.policy, list(waves.values())
    )
    fleet.keep_names(started.id, campaign.names, addresses)


def _proceed(fleet: RunningFleet, campaign_id: int, tally: WaveTally) -> None:
    fleet.campaigns.proceed(fleet.campaigns.find(campaign_id), tally)


async def _run_to_end_of_wave(part: Part, campaign_id: int, is_last_wave: bool) -> _Standing:
    """Run until this part's share of the wave has ended.

    The last wave also waits for the silent members of the earlier ones.
    """
    fleet = part.fleet
    campaign = fleet.campaigns.find(campaign_id)
    ended = asyncio.get_running_loop().create_future()

    def has_ended() -> bool:
        return not campaign.unanswered if is_last_wave else campaign.is_wave_over(fleet.clock.now_us)

    def on_wave_end(_: Campaign) -> None:
        if has_ended():
            fleet.clock.wake(ended)

    fleet.campaigns.on_wave_end = on_wave_end
    if not has_ended():
        await fleet.run(ended)
        await fleet.run(fleet.clock.end_of_instant(fleet.clock.now_us))
    return await _find_standing(part, campaign_id)


async def _find_standing(part: Part, campaign_id: int) -> _Standing:
    fleet = part.fleet
    campaign = fleet.campaigns.find(campaign_id)
    tally = fleet.campaigns.tally(campaign)
    has_doubt = any(member.outcome in DOUBTFUL for member in campaign.members.values())
    return _Standing(fleet.clock.now_us, tally, is_settled=not (tally.silent or has_doubt))


def _count_ended(part: Part) -> int:
    """Count the members of the newest campaign that have an outcome."""
    newest = max(part.fleet.campaigns.known, default=0)
    return len(part.outcome_times_us.get(newest, ()))
