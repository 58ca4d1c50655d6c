"""What `fleetctl run` does: build a fleet, and run one campaign across it in virtual time."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from emcm.controller.campaigns import CampaignPolicy
from emcm.controller.reports import CampaignReport, campaign_report
from emcm.fleet.config import FleetConfig
from emcm.fleet.fleet import RunningFleet, open_fleet
from emcm.fleet.state import opened_to_read
from emcm.kernel import event_loop
from emcm.runtime.interruption import Checkpoint, run_with_checkpoints
from emcm.runtime.jobs import Division, split
from emcm.runtime.progress import await_with_progress

if TYPE_CHECKING:
    from emcm.program.source import ProgramSource

# Takes a title. Its block gets a function to call with how many endpoints have ended, and of how many.
ProgressBar = Callable[[str], AbstractContextManager[Callable[[int, int], None]]]


@dataclass(frozen=True, slots=True)
class VirtualRun:
    """One campaign, and the fleet to run it on."""

    config: FleetConfig
    name: str
    program: "ProgramSource"
    to: str
    addresses: Sequence[int]  # those that `to` names
    policy: CampaignPolicy
    log_level: str
    progress_bar: ProgressBar

    def run(self, state: Path, division: Division | None, checkpoint: Checkpoint) -> CampaignReport:
        """Run until the campaign is done or halted. Call this outside any event loop."""
        if division is None:
            return run_with_checkpoints(self._run_whole(state), checkpoint)
        campaign_id = self._run_in_parts(state, division, checkpoint)
        return event_loop.run(_read_report(state, campaign_id))

    async def _run_whole(self, state: Path) -> CampaignReport:
        program = self.program
        async with open_fleet(self.config, state, log_level=self.log_level) as fleet:
            campaign_id = await fleet.start_campaign(
                self.name, program.message, self.to, self.policy, program.names
            )
            await self._wait_with_progress(fleet, campaign_id)
            return await fleet.report(campaign_id)

    def _run_in_parts(self, state: Path, division: Division, checkpoint: Checkpoint) -> int:
        """Run the campaign in the fleet's parts, merge their states, and return its id."""
        from emcm.runtime.jobs.campaign import SplitCampaign, run_campaign

        campaign = SplitCampaign(self.name, self.program.message, self.program.names, self.policy)
        with (
            split(self.config, state, division, self.log_level, checkpoint) as pool,
            self.progress_bar("campaign") as show,
        ):
            return run_with_checkpoints(run_campaign(pool, campaign, self.addresses, show), checkpoint)

    async def _wait_with_progress(self, fleet: RunningFleet, campaign_id: int) -> None:
        with self.progress_bar(f"campaign {campaign_id}") as show:

            def show_ended() -> None:
                progress = fleet.progress(campaign_id)
                show(progress["ended"], progress["endpoints"])

            await await_with_progress(fleet.run(fleet.controller_host.wait(campaign_id)), show_ended)


async def _read_report(state: Path, campaign_id: int) -> CampaignReport:
    async with opened_to_read(state) as store:
        return await campaign_report(store, campaign_id, store.stored_time_us or 0)
