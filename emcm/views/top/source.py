"""Gathering what `top` shows, from the stored state and, if the fleet is running, from its control socket."""

import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

from emcm.controller.alarms import Alarm, AlarmCodes
from emcm.controller.insight.campaigns import campaigns_in, failure_causes
from emcm.controller.insight.scope import QueryScope
from emcm.controller.insight.timeline import TimelineEntry, timeline
from emcm.controller.inventory.snapshot import read_snapshot
from emcm.controller.reports import FailureCause
from emcm.controller.targets import find_endpoint
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError, UnreachableError
from emcm.kernel.notation import format_endpoint, format_time
from emcm.kernel.store import Store
from emcm.rollout.stored import find_rollout
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query
from emcm.views.meter_lines import MeterLine, campaign_lines, inventory_lines, rollout_lines
from emcm.views.rollout_summary import RolloutSummary, load_in_scope
from emcm.views.top.work import (
    ListedRollouts,
    RolloutCache,
    Work,
    WorkProgress,
    campaign_progress,
    rollout_progress,
)

if TYPE_CHECKING:
    from emcm.runtime.results import Pulse

Direction = Literal["down", "up"]
_DIRECTIONS: tuple[Direction, ...] = ("down", "up")
_MOST_CAMPAIGNS = 20
_LOADS_KEPT = 120


class RadioLoad(NamedTuple):
    """The traffic in one direction since the snapshot before, in bits for each second of fleet time."""

    total: float
    busiest: float  # of one access point


@dataclass(frozen=True, slots=True)
class TopSnapshot:
    """All that the overview shows at one moment."""

    scope: QueryScope
    pulse: "Pulse | None"  # None if the fleet is stopped
    rows: list[WorkProgress]  # the rollouts and the other campaigns, the newest first
    chosen: WorkProgress | None  # the row that the cursor is on
    rollouts: ListedRollouts
    causes_of: int | None  # the campaign that `causes` is about: the chosen one, or else the newest
    causes: list[FailureCause]
    alarms: list[Alarm]
    loads: dict[str, list[RadioLoad]]  # for each direction, the newest last

    @property
    def endpoints(self) -> int:
        """How many of the fleet's endpoints are in the scope."""
        return sum(map(self.scope.has, self.scope.inventory.roster))

    @property
    def chosen_rollout(self) -> RolloutSummary | None:
        """The rollout that the cursor is on, if it is on one."""
        if self.chosen is None or not self.chosen.work.is_rollout:
            return None
        return self.rollouts.summaries[self.chosen.work.number]

    def as_json(self) -> dict[str, object]:
        """Return what `top --json` prints."""
        value: dict[str, object] = {
            "live": self.pulse is not None,
            "time": format_time(self.scope.inventory.now_us),
            "endpoints": self.endpoints,
            "campaigns": [
                {
                    "campaign": row.work.number,
                    "program": row.name,
                    "state": row.state,
                    "endpoints": row.ok + row.attention + row.pending,
                    "succeeded": row.ok,
                    "failed": row.attention,
                    "pending": row.pending,
                }
                for row in self.rows
                if not row.work.is_rollout
            ],
            "rollouts": [_rollout_json(summary) for summary in self.rollouts.summaries.values()],
            "failures": [
                {
                    "campaign": self.causes_of,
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
        self._causes_as_of: WorkProgress | None = None
        self._rollouts = RolloutCache()
        # A screen may ask while the one below it has yet to get its answer.
        self._one_query = threading.Lock()

    def take_snapshot(self, chosen: Work | None = None) -> TopSnapshot:
        """Return how the fleet stands, with the details of the `chosen` work, or else of the newest."""
        with self._one_query:
            self._update_pulse()
            return query(self.state, lambda store: self._read_stored(store, chosen))

    def describe_rollout(self, work: Work) -> RolloutSummary:
        """Return how a rollout stands. Raises InputError if it is gone."""
        with self._one_query:
            return query(self.state, lambda store: self._read_rollout(store, work))

    def list_meters(self, work: Work | None) -> list[MeterLine]:
        """Return a line for every endpoint in the scope, with what has come of `work` on it."""
        with self._one_query:
            return query(self.state, lambda store: self._read_meters(store, work))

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

    async def _read_stored(self, store: Store, chosen: Work | None) -> TopSnapshot:
        """Read the work, the failures and the alarms, and add the last pulse and the radio's load."""
        scope = await self._renew_scope(store)
        rollouts = await self._rollouts.read(store, scope, chosen)
        campaign_ids = (await campaigns_in(store, scope, leave_out=rollouts.campaigns))[:_MOST_CAMPAIGNS]
        campaigns = [await campaign_progress(store, scope, id_) for id_ in campaign_ids]
        rows = [*campaigns, *map(rollout_progress, rollouts.summaries.values())]
        rows.sort(key=lambda row: row.started_us, reverse=True)
        explained = _find_or_first(campaigns, chosen)
        # Explaining thousands of failures is slow, so it is done again only if the counts have moved.
        if explained != self._causes_as_of:
            self._causes = (
                [] if explained is None else await failure_causes(store, scope, explained.work.number)
            )
            self._causes_as_of = explained
        conditions, _ = await scope.conditions(store)
        return TopSnapshot(
            scope=scope,
            pulse=self._pulse,
            rows=rows,
            chosen=_find_or_first(rows, chosen),
            rollouts=rollouts,
            causes_of=None if explained is None else explained.work.number,
            causes=self._causes,
            alarms=self._codes.active(conditions),
            loads={direction: list(loads) for direction, loads in self._loads.items()},
        )

    async def _read_rollout(self, store: Store, work: Work) -> RolloutSummary:
        scope = await self._renew_scope(store)
        summaries = (await self._rollouts.read(store, scope, work)).summaries
        if work.number not in summaries:
            raise InputError(f"{work} is no longer kept, or has none of these endpoints")
        return summaries[work.number]

    async def _read_meters(self, store: Store, work: Work | None) -> list[MeterLine]:
        scope = await self._renew_scope(store)
        if work is None:
            of_work = []
        elif work.is_rollout:
            record = await load_in_scope(store, scope, await find_rollout(store, work.number))
            of_work = await rollout_lines(store, record.meters.values())
        else:
            of_work = await campaign_lines(store, scope, work.number)
        lines = await inventory_lines(store, scope) | {line.address: line for line in of_work}
        return list(lines.values())

    async def _renew_scope(self, store: Store) -> QueryScope:
        """Make the scope afresh, as the fleet's time, endpoints and groups may have changed."""
        old = self.scope
        self.scope = QueryScope.of(await read_snapshot(store), old.to, old.since_us, old.until_us)
        return self.scope


def _rollout_json(summary: RolloutSummary) -> dict[str, object]:
    """Return a rollout's report without its long lists."""
    long_lists = ("variants", "waves", "attention", "cannot_undo")
    return {key: value for key, value in summary.report.items() if key not in long_lists}


def _find_or_first(rows: Sequence[WorkProgress], work: Work | None) -> WorkProgress | None:
    found = [row for row in rows if row.work == work] or rows
    return found[0] if found else None
