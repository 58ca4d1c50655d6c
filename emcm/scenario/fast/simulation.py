"""Checking that a simulation can be made with `--fast`, and running a fleet that way."""

import asyncio
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from emcm.endpoint.endpoint import Endpoint
from emcm.fleet.config import FleetConfig
from emcm.fleet.fleet import RunningFleet
from emcm.formats.values import format_duration
from emcm.kernel.clock import DAY, MINUTE, SECOND
from emcm.kernel.errors import InputError
from emcm.scenario.fast.skipper import PollSkipper

if TYPE_CHECKING:
    from emcm.scenario.steps import Step

_LEAD_OUT_US = 30 * MINUTE
_RUN_IN_FULL = "run it without --fast"
# An endpoint gains little if it has more sessions than this in a day. A full simulation has 97.
_MANY_SESSIONS_A_DAY = 24


def check_can_be_fast(config: FleetConfig, scenario: Path | None, steps: Sequence["Step"]) -> None:
    """Raise InputError if `--fast` can't honour this fleet or this scenario."""
    if not (config.metering and config.specs):
        cause = "--fast is for ANSI endpoints with `metering: true`, and this fleet has none"
        raise InputError(cause, _RUN_IN_FULL)
    for step in steps:
        if step.verb != "wait":
            cause = f"--fast can't honour a `{step.verb}` step"
            raise InputError(cause, _RUN_IN_FULL, file=str(scenario), line=step.line)


def notes_on(config: FleetConfig, duration_us: int) -> Iterator[str]:
    """Yield what a user may not expect of `--fast` on this fleet."""
    radios = [config.radio, *(spec.radio for spec in config.specs if spec.radio is not None)]
    if any(radio.loss or radio.corrupt or radio.uplink_bps for radio in radios):
        yield "with --fast most readings bypass the radio, so its losses and its rate do not delay them"
    if config.g3 is not None:
        yield "--fast does not speed up the G3 endpoints, which are simulated in full"
    if duration_us > config.keep_readings_us:
        kept = format_duration(config.keep_readings_us)
        yield f"only the last {kept} of readings are kept; for more, raise `keep_readings` in the fleet file"


def _last_skip_us(config: FleetConfig, end_us: int) -> int:
    """Return from when a simulation that ends at `end_us` is made in full.

    It is early enough for the same reports to be on their way at the end.
    """
    # Old readings are deleted at the first write of each day. Unless they are kept for several whole days,
    # it matters just when that write comes.
    if config.keep_readings_us % DAY or config.keep_readings_us < 3 * DAY:
        return (end_us - 1) // DAY * DAY - _LEAD_OUT_US
    return end_us - _LEAD_OUT_US


class FastSimulation:
    """The skippers of one fleet's endpoints."""

    def __init__(self, fleet: RunningFleet, duration_us: int) -> None:
        self._fleet = fleet
        self._days = duration_us / DAY
        self._end_s = _last_skip_us(fleet.config, fleet.clock.now_us + duration_us) // SECOND
        self._skippers: dict[int, PollSkipper] = {}

    def attach(self, endpoint: Endpoint) -> None:
        """Have an endpoint that has booted skip polls."""
        assert endpoint.scheduler is not None
        skipper = PollSkipper(self._fleet, endpoint, self._end_s)
        endpoint.scheduler.shortcut = self._skippers[endpoint.address] = skipper
        endpoint.context.uplink.bypass = skipper.deliver

    def store_skipped(self) -> None:
        """Store what all the polls that have been skipped so far would have found."""
        for skipper in self._skippers.values():
            skipper.store_skipped()

    def count_slow_endpoints(self) -> int:
        """Return how many endpoints could skip so few sessions that `--fast` did little for them."""
        # Even a short simulation begins and ends in full.
        most_sessions = _MANY_SESSIONS_A_DAY * (self._days + 1)
        return sum(skipper.sessions > most_sessions for skipper in self._skippers.values())


@asynccontextmanager
async def skipping_polls(fleet: RunningFleet, duration_us: int) -> AsyncIterator[FastSimulation]:
    """Have the endpoints skip polls while the block lets `duration_us` pass. Stop the fleet afterwards.

    If the block is cut short, the readings up to that moment are stored all the same.
    """
    simulation = FastSimulation(fleet, duration_us)
    for endpoint in fleet.radio.endpoints.values():
        simulation.attach(endpoint)
    fleet.radio.on_boot = simulation.attach
    try:
        yield simulation
    except asyncio.CancelledError:
        simulation.store_skipped()
        await fleet.committed()
        raise
