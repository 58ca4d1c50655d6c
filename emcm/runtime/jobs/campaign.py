"""A campaign across jobs.

Access points affect each other only where a wave ends. So each job runs until its own part of the wave has
ended, all catch up with the slowest, and all act on the sum of their tallies at that instant.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace

from emcm.controller.campaigns import CampaignPolicy, WaveTally
from emcm.controller.stored import RUNNING, Campaign
from emcm.controller.waves import assign_waves
from emcm.fleet.fleet import Fleet
from emcm.program.named_fields import NamedFields
from emcm.runtime.jobs.worker_pool import WorkerPool


def run_campaign(
    pool: WorkerPool,
    name: str,
    message: bytes,
    addresses: Sequence[int],
    policy: CampaignPolicy,
    show: Callable[[int, int], None] = lambda _done, _total: None,
) -> int:
    """Run a campaign until it is done or halted, and return its id. No endpoint may be busy.

    `show` is given the number of endpoints that have ended, and the number in all.
    """
    waves = dict(zip(addresses, assign_waves(len(addresses), policy.waves), strict=True))
    campaign_id = pool.each(_start_own_part, name, message, waves, replace(policy, waves=()))[0]
    tally = WaveTally(sent=0, failed=0, next_wave=1)
    while pool.each(_proceed, campaign_id, tally)[0]:
        ends_us = pool.each(
            _run_to_end_of_wave,
            campaign_id,
            gauge=_count_ended,
            show=lambda each: show(sum(each), len(waves)),
        )
        tallies = pool.each(_tally_at, campaign_id, max(ends_us))
        tally = _add_up(tallies)
    pool.each(Fleet.committed)
    return campaign_id


def check_program(
    pool: WorkerPool, message: bytes, names: NamedFields | None, addresses: Sequence[int]
) -> None:
    """Have each job check the program's named fields against its own meters."""
    if names is not None:
        pool.each(_check_own_meters, message, names, addresses)


def _add_up(tallies: Sequence[WaveTally]) -> WaveTally:
    next_waves = [tally.next_wave for tally in tallies if tally.next_wave is not None]
    return WaveTally(
        sent=sum(tally.sent for tally in tallies),
        failed=sum(tally.failed for tally in tallies),
        next_wave=min(next_waves, default=None),
    )


# The functions below run in each job.


async def _check_own_meters(
    fleet: Fleet, message: bytes, names: NamedFields, addresses: Sequence[int]
) -> None:
    fleet.check_program(message, names, [address for address in addresses if address in fleet.specs])


async def _start_own_part(
    fleet: Fleet, name: str, message: bytes, waves: dict[int, int], policy: CampaignPolicy
) -> int:
    """Create the campaign for this job's endpoints, and return its id."""
    addresses = [address for address in waves if address in fleet.specs]
    # No job may decide by itself to go on to the next wave.
    fleet.campaigns.on_wave_end = lambda _: None
    return fleet.campaigns.start(name, message, addresses, policy, [waves[each] for each in addresses]).id


async def _proceed(fleet: Fleet, campaign_id: int, tally: WaveTally) -> bool:
    """Act on the whole fleet's tally, and return whether the campaign is still running."""
    campaign = fleet.campaigns.find(campaign_id)
    fleet.campaigns.proceed(campaign, tally)
    return campaign.state == RUNNING


async def _run_to_end_of_wave(fleet: Fleet, campaign_id: int) -> int:
    """Run until this job's part of the wave has ended, and return the time of that."""
    ended = asyncio.get_running_loop().create_future()

    def on_wave_end(_: Campaign) -> None:
        fleet.clock.wake(ended)

    fleet.campaigns.on_wave_end = on_wave_end
    if fleet.campaigns.find(campaign_id).unanswered:
        await fleet.run(ended)
    return fleet.clock.now_us


async def _tally_at(fleet: Fleet, campaign_id: int, at_us: int) -> WaveTally:
    """Run to the end of the instant `at_us`, and return this job's tally."""
    clock = fleet.clock
    instant_is_over = asyncio.get_running_loop().create_future()
    clock.call_at(at_us, clock.call_at_end_of_instant, lambda: clock.wake(instant_is_over))
    await fleet.run(instant_is_over)
    return WaveTally.of(fleet.campaigns.find(campaign_id))


def _count_ended(fleet: Fleet) -> int:
    ended: int = fleet.progress(max(fleet.campaigns.known))["ended"]
    return ended
