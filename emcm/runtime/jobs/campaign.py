"""A campaign across jobs.

Access points affect each other only where a wave ends. So each job runs until its own part of the wave has
ended, all catch up with the slowest, and all act on the sum of their tallies at that instant.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace

from emcm.controller.campaigns import CampaignPolicy, WaveTally, assign_waves
from emcm.controller.stored import RUNNING, Campaign
from emcm.fleet.fleet import Fleet
from emcm.program.named_fields import NamedFields
from emcm.runtime.jobs.worker_pool import WorkerPool


def run_campaign(
    crew: WorkerPool,
    name: str,
    message: bytes,
    addresses: Sequence[int],
    policy: CampaignPolicy,
    show: Callable[[int, int], None] = lambda _done, _total: None,
) -> int:
    """Run it until it is done or halted, and return its id. No endpoint may be busy."""
    waves = dict(zip(addresses, assign_waves(len(addresses), policy.waves), strict=True))
    id_ = crew.each(_start, name, message, waves, replace(policy, waves=()))[0]
    tally = WaveTally(0, 0, 1)
    while crew.each(_proceed, id_, tally)[0]:
        ends_us = crew.each(_end_wave, id_, gauge=_ended, show=lambda each: show(sum(each), len(waves)))
        tallies = crew.each(_tally_at, id_, max(ends_us))
        later = [each.next_wave for each in tallies if each.next_wave is not None]
        sent, failed = sum(each.sent for each in tallies), sum(each.failed for each in tallies)
        tally = WaveTally(sent, failed, min(later, default=None))
    crew.each(Fleet.committed)
    return id_


def check_program(
    crew: WorkerPool, message: bytes, names: NamedFields | None, addresses: Sequence[int]
) -> None:
    """Have each job hold the program's named fields against its own meters."""
    if names is not None:
        crew.each(_check, message, names, addresses)


async def _check(fleet: Fleet, message: bytes, names: NamedFields, addresses: Sequence[int]) -> None:
    fleet.check_program(message, names, [address for address in addresses if address in fleet.specs])


async def _start(
    fleet: Fleet, name: str, message: bytes, waves: dict[int, int], policy: CampaignPolicy
) -> int:
    addresses = [address for address in waves if address in fleet.specs]
    fleet.campaigns.on_wave_end = lambda _: None
    return fleet.campaigns.start(name, message, addresses, policy, [waves[each] for each in addresses]).id


async def _proceed(fleet: Fleet, id_: int, tally: WaveTally) -> bool:
    campaign = fleet.campaigns.find(id_)
    fleet.campaigns.proceed(campaign, tally)
    return campaign.state == RUNNING


async def _end_wave(fleet: Fleet, id_: int) -> int:
    ended = asyncio.get_running_loop().create_future()

    def note(_: Campaign) -> None:
        fleet.clock.wake(ended)

    fleet.campaigns.on_wave_end = note
    if fleet.campaigns.find(id_).unanswered:
        await fleet.run(ended)
    return fleet.clock.now_us


async def _tally_at(fleet: Fleet, id_: int, at_us: int) -> WaveTally:
    clock, resting = fleet.clock, asyncio.get_running_loop().create_future()
    clock.call_at(at_us, clock.call_at_end_of_instant, lambda: clock.wake(resting))
    await fleet.run(resting)
    return WaveTally.of(fleet.campaigns.find(id_))


def _ended(fleet: Fleet) -> int:
    ended: int = fleet.progress(max(fleet.campaigns.known))["ended"]
    return ended
