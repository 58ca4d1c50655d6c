"""What `top` shows. Each method blocks, so the screen calls them in a thread."""

from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from emcm.controller import reports
from emcm.controller.alarms import Alarm, AlarmCodes
from emcm.controller.insight.campaigns import FailureCause, OutcomeCounts, campaigns_in, causes
from emcm.controller.insight.scope import QueryScope
from emcm.controller.insight.timeline import TimelineEntry, timeline
from emcm.controller.inventory.snapshot import survey
from emcm.controller.stored import SUCCESS
from emcm.controller.targets import find_endpoint
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError, UnreachableError
from emcm.kernel.notation import format_endpoint, format_time
from emcm.kernel.store import Store
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query

DIRECTIONS = ("down", "up")
_MOST_CAMPAIGNS = 20
_LOADS_KEPT = 120


class CampaignProgress(NamedTuple):
    id: int
    state: str
    wave: int
    waves: int
    share: OutcomeCounts


class RadioLoad(NamedTuple):
    """In bits for each second of fleet time, since the look before."""

    total: float
    busiest: float  # of one access point


@dataclass(frozen=True, slots=True)
class TopSnapshot:
    scope: QueryScope
    pulse: dict[str, Any] | None  # None if the fleet is stopped
    campaigns: list[CampaignProgress]
    chosen: int | None
    causes: list[FailureCause]
    alarms: list[Alarm]
    loads: dict[str, list[RadioLoad]]

    def plain(self) -> dict[str, Any]:
        site = self.scope.site
        return {
            "live": self.pulse is not None,
            "time": format_time(site.now_us),
            "endpoints": sum(map(self.scope.has, site.roster)),
            "campaigns": [
                {"campaign": id_, "program": share.name, "state": state, "endpoints": share.size}
                | {"succeeded": share.succeeded, "failed": share.failed, "pending": share.pending}
                for id_, state, _, _, share in self.campaigns
            ],
            "failures": [
                {"campaign": self.chosen, "outcome": c.outcome, "count": len(c.addresses)}
                | {"cause": str(c.failure)}
                for c in self.causes
            ],
            "alarms": [alarm.plain(site.zone) for alarm in self.alarms],
            **({"radio_bytes": self.pulse["radio_bytes"]} if self.pulse else {}),
        }


class TopSource:
    def __init__(self, state: Path, scope: QueryScope, codes: AlarmCodes) -> None:
        self.state, self.scope, self._codes = state, scope, codes
        self._pulse: dict[str, Any] | None = None
        self._loads: dict[str, deque[RadioLoad]] = {each: deque(maxlen=_LOADS_KEPT) for each in DIRECTIONS}
        self._causes: tuple[object, list[FailureCause]] = (None, [])

    def look(self, chosen: int | None = None) -> TopSnapshot:
        """With the failures of the `chosen` campaign, or else of the newest."""
        self._take_pulse()
        return query(self.state, lambda store: self._look(store, chosen))

    def visit(self, text: str) -> tuple[dict[str, Any], list[TimelineEntry]]:
        """What is known of one endpoint now, and its timeline."""
        site = self.scope.site
        address = find_endpoint(text, site.roster)
        groups = ", ".join(name for name, members in site.groups.items() if address in members)
        seen = {"endpoint": format_endpoint(address), "meter": site.roster[address][1], "group": groups}
        try:
            seen = socket_client.call(self.state, show={"to": seen["endpoint"]}) | seen
        except (UnreachableError, InputError):
            # It is stopped, or the endpoint lives in another process.
            seen["state"] = "unknown"
        return seen, query(self.state, lambda store: timeline(store, address))

    def _take_pulse(self) -> None:
        before = self._pulse
        try:
            now = self._pulse = socket_client.call(self.state, operate={"pulse": True})
        except UnreachableError:
            self._pulse = None
            return
        if before is None or (elapsed_us := now["now_us"] - before["now_us"]) <= 0:
            return
        for direction, loads in self._loads.items():
            pairs = zip(now["radio_bytes"], before["radio_bytes"], strict=False)
            rates = [max(0, new[direction] - old[direction]) * 8 * SECOND / elapsed_us for new, old in pairs]
            loads.append(RadioLoad(sum(rates), max(rates, default=0)))

    async def _look(self, store: Store, chosen: int | None) -> TopSnapshot:
        old = self.scope
        scope = self.scope = QueryScope.of(await survey(store), old.to, old.since_us, old.until_us)
        ids = (await campaigns_in(store, scope))[:_MOST_CAMPAIGNS]
        campaigns = {id_: await _standing(store, scope, id_) for id_ in ids}
        chosen = chosen if chosen in campaigns else next(iter(ids), None)
        # Explaining thousands of failures is slow, so it is done again only if the counts have moved.
        if (key := campaigns.get(chosen or 0)) != self._causes[0]:
            self._causes = key, [] if chosen is None else await causes(store, scope, chosen)
        alarms = self._codes.active((await scope.conditions(store))[0])
        loads = {direction: list(each) for direction, each in self._loads.items()}
        return TopSnapshot(
            scope, self._pulse, list(campaigns.values()), chosen, self._causes[1], alarms, loads
        )


async def _standing(store: Store, scope: QueryScope, id_: int) -> CampaignProgress:
    campaign, _ = await reports.program_of(store, id_)
    only = "" if scope.addresses is None else f" AND endpoint IN ({','.join(map(str, scope.addresses))})"
    [(size, succeeded, failed, waves)] = await store.read(
        "SELECT count(*), total(outcome = ?1), total(outcome != ?1), max(wave) FROM members"
        f" WHERE campaign = ?2{only}",
        *(SUCCESS, id_),
    )
    share = OutcomeCounts(campaign.name, size, int(succeeded), int(failed))
    return CampaignProgress(id_, campaign.state, campaign.wave, max(waves, campaign.wave), share)
