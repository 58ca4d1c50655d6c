"""Gathering what `top` shows, from the stored state and, if the fleet is running, from its control socket."""

from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

from emcm.controller import reports
from emcm.controller.alarms import Alarm, AlarmCodes
from emcm.controller.insight.campaigns import OutcomeCounts, campaigns_in, failure_causes
from emcm.controller.insight.scope import QueryScope
from emcm.controller.insight.timeline import TimelineEntry, timeline
from emcm.controller.inventory.snapshot import read_snapshot
from emcm.controller.queries import count_members
from emcm.controller.reports import FailureCause
from emcm.controller.targets import find_endpoint
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError, UnreachableError
from emcm.kernel.notation import format_endpoint, format_time
from emcm.kernel.store import Store
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query

if TYPE_CHECKING:
    from emcm.runtime.results import Pulse

Direction = Literal["down", "up"]
_DIRECTIONS: tuple[Direction, ...] = ("down", "up")
_MOST_CAMPAIGNS = 20
_LOADS_KEPT = 120


class CampaignProgress(NamedTuple):
    """One campaign's row. It counts only the endpoints that are in the scope."""

    id: int
    state: str
    wave: int
    waves: int
    counts: OutcomeCounts  # its name is the program's


class RadioLoad(NamedTuple):
    """The traffic in one direction since the snapshot before, in bits for each second of fleet time."""

    total: float
    busiest: float  # of one access point


@dataclass(frozen=True, slots=True)
class TopSnapshot:
    """All that the overview shows at one moment."""

    scope: QueryScope
    pulse: "Pulse | None"  # None if the fleet is stopped
    campaigns: list[CampaignProgress]
    chosen: int | None  # the campaign that `causes` is about
    causes: list[FailureCause]
    alarms: list[Alarm]
    loads: dict[str, list[RadioLoad]]  # for each direction, the newest last

    @property
    def endpoints(self) -> int:
        """How many of the fleet's endpoints are in the scope."""
        return sum(map(self.scope.has, self.scope.inventory.roster))

    def as_json(self) -> dict[str, object]:
        """Return what `top --json` prints."""
        value: dict[str, object] = {
            "live": self.pulse is not None,
            "time": format_time(self.scope.inventory.now_us),
            "endpoints": self.endpoints,
            "campaigns": [
                {
                    "campaign": campaign.id,
                    "program": campaign.counts.name,
                    "state": campaign.state,
                    "endpoints": campaign.counts.size,
                    "succeeded": campaign.counts.succeeded,
                    "failed": campaign.counts.failed,
                    "pending": campaign.counts.pending,
                }
                for campaign in self.campaigns
            ],
            "failures": [
                {
                    "campaign": self.chosen,
                    "outcome": cause.outcome,
                    "count": len(cause.addresses),
                    "cause": str(cause.failure),
                }
                for cause in self.causes
            ],
            "alarms": [alarm.to_json(self.scope.inventory.zone) for alarm in self.alarms],
        }
        if self.pulse:
            value["radio_bytes"] = self.pulse["radio_bytes"]
        return value


class TopSource:
    """Takes snapshots of a fleet, and keeps the radio's recent load from one to the next.

    Its methods block, so the screens call them in a thread.
    """

    def __init__(self, state: Path, scope: QueryScope, codes: AlarmCodes) -> None:
        self.state = state
        self.scope = scope
        self._codes = codes
        self._pulse: Pulse | None = None
        self._loads: dict[Direction, deque[RadioLoad]] = {
            direction: deque(maxlen=_LOADS_KEPT) for direction in _DIRECTIONS
        }
        # The causes of failure that were last worked out, and how their campaign stood then.
        self._causes: list[FailureCause] = []
        self._causes_as_of: CampaignProgress | None = None

    def take_snapshot(self, chosen: int | None = None) -> TopSnapshot:
        """Return how the fleet stands, with the failures of the `chosen` campaign, or else of the newest."""
        self._update_pulse()
        return query(self.state, lambda store: self._read_stored(store, chosen))

    def describe_endpoint(self, endpoint_id: str) -> tuple[dict[str, object], list[TimelineEntry]]:
        """Return what is known of one endpoint now, and its timeline."""
        inventory = self.scope.inventory
        address = find_endpoint(endpoint_id, inventory.roster)
        groups = ", ".join(name for name, members in inventory.groups.items() if address in members)
        facts: dict[str, object] = {
            "endpoint": format_endpoint(address),
            "meter": inventory.roster[address].meter,
            "group": groups,
        }
        try:
            facts = socket_client.call(self.state, show={"to": facts["endpoint"]}) | facts
        except (UnreachableError, InputError):
            # The fleet is stopped, or the endpoint lives in another process.
            facts["state"] = "unknown"
        return facts, query(self.state, lambda store: timeline(store, address))

    def _update_pulse(self) -> None:
        """Ask the fleet for its pulse, and record the radio's load since the one before."""
        before = self._pulse
        try:
            now: Pulse = socket_client.call(self.state, operate={"pulse": True})
        except UnreachableError:
            self._pulse = None
            return
        self._pulse = now
        if before is None or now["now_us"] <= before["now_us"]:
            return
        elapsed_us = now["now_us"] - before["now_us"]
        for direction, loads in self._loads.items():
            pairs = zip(now["radio_bytes"], before["radio_bytes"], strict=False)
            rates = [max(0, new[direction] - old[direction]) * 8 * SECOND / elapsed_us for new, old in pairs]
            loads.append(RadioLoad(sum(rates), max(rates, default=0)))

    async def _read_stored(self, store: Store, chosen: int | None) -> TopSnapshot:
        """Read the campaigns, the failures and the alarms, and add the last pulse and the radio's load."""
        # The fleet's time, endpoints and groups may have changed, so the scope is made afresh.
        scope = QueryScope.of(
            await read_snapshot(store), self.scope.to, self.scope.since_us, self.scope.until_us
        )
        self.scope = scope
        campaign_ids = (await campaigns_in(store, scope))[:_MOST_CAMPAIGNS]
        campaigns = {id_: await _read_progress(store, scope, id_) for id_ in campaign_ids}
        if chosen not in campaigns:
            chosen = campaign_ids[0] if campaign_ids else None
        progress = None if chosen is None else campaigns[chosen]
        # Explaining thousands of failures is slow, so it is done again only if the counts have moved.
        if progress != self._causes_as_of:
            self._causes = [] if chosen is None else await failure_causes(store, scope, chosen)
            self._causes_as_of = progress
        conditions, _ = await scope.conditions(store)
        return TopSnapshot(
            scope=scope,
            pulse=self._pulse,
            campaigns=list(campaigns.values()),
            chosen=chosen,
            causes=self._causes,
            alarms=self._codes.active(conditions),
            loads={direction: list(loads) for direction, loads in self._loads.items()},
        )


async def _read_progress(store: Store, scope: QueryScope, campaign_id: int) -> CampaignProgress:
    campaign, _ = await reports.load_campaign(store, campaign_id)
    members = await count_members(store, campaign_id, scope.addresses)
    counts = OutcomeCounts(campaign.name, members.size, members.succeeded, members.failed)
    waves = max(members.last_wave, campaign.wave)
    return CampaignProgress(campaign_id, campaign.state, campaign.wave, waves, counts)
