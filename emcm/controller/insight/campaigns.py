"""How campaigns went: over time, by group, by cause, and on the air."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from emcm.controller import reports
from emcm.controller.insight.scope import QueryScope
from emcm.controller.stored import SUCCESS, Campaign
from emcm.kernel.store import Store
from emcm.program.failure import Failure
from emcm.protocols.usp.frames import count_fragments


@dataclass(frozen=True, slots=True)
class FailureCause:
    outcome: str
    failure: Failure
    addresses: list[int]


@dataclass(frozen=True, slots=True)
class OutcomeCounts:
    """Of a set of members."""

    name: str
    size: int
    succeeded: int
    failed: int

    @classmethod
    def of(cls, name: str, outcomes: Sequence[str | None]) -> "OutcomeCounts":
        counts = Counter(outcomes)
        return cls(name, len(outcomes), counts[SUCCESS], len(outcomes) - counts[SUCCESS] - counts[None])

    @property
    def pending(self) -> int:
        return self.size - self.succeeded - self.failed


@dataclass(frozen=True, slots=True)
class Airtime:
    """In data fragments, for the whole campaign. The ideal is each needed fragment once, with no loss."""

    direction: str
    sent: int
    ideal: int


@dataclass(frozen=True, slots=True)
class CampaignSummary:
    campaign: Campaign
    end_us: int
    whole: OutcomeCounts
    waves: list[OutcomeCounts]
    groups: list[OutcomeCounts]
    successes_us: list[int]  # when each came, in order
    failures_us: list[int]
    causes: list[FailureCause]
    airtime: list[Airtime]


async def campaigns_in(store: Store, scope: QueryScope) -> list[int]:
    """Those that overlap its time and its endpoints, the newest first."""
    rows = await store.read(
        "SELECT id FROM campaigns WHERE started_us <= ? AND (state != 'done' OR ended_us >= ?)"
        " ORDER BY id DESC",
        *(scope.until_us, scope.since_us),
    )
    members = "SELECT endpoint FROM members WHERE campaign = ?"
    return [
        id_
        for (id_,) in rows
        if scope.addresses is None or any(scope.has(address) for (address,) in await store.read(members, id_))
    ]


async def rollout(store: Store, scope: QueryScope, id_: int) -> CampaignSummary:
    campaign, message = await reports.program_of(store, id_)
    everyone = await store.read(
        "SELECT endpoint, wave, outcome, ended_us, number, length(message) FROM members"
        " LEFT JOIN responses USING (campaign, endpoint) WHERE campaign = ?",
        id_,
    )
    rows = [row for row in everyone if scope.has(row[0])]
    outcomes = {row[0]: row[2] for row in rows}
    groups = (
        OutcomeCounts.of(name, [outcomes[address] for address in members if address in outcomes])
        for name, members in scope.site.groups.items()
    )
    waves = sorted({row[1] for row in rows if row[1]})
    return CampaignSummary(
        campaign,
        max(campaign.ended_us or scope.site.now_us, *(row[3] or 0 for row in everyone)),
        OutcomeCounts.of("all", list(outcomes.values())),
        [OutcomeCounts.of(f"Wave {wave}", [row[2] for row in rows if row[1] == wave]) for wave in waves],
        sorted((group for group in groups if group.size), key=lambda group: -group.failed / group.size),
        sorted(row[3] for row in rows if row[2] == SUCCESS),
        sorted(row[3] for row in rows if row[2] not in (SUCCESS, None)),
        await causes(store, scope, id_),
        _airtime(scope, campaign, len(message), everyone),
    )


async def causes(store: Store, scope: QueryScope, id_: int) -> list[FailureCause]:
    """The commonest first."""
    found: dict[tuple[str, Failure], list[int]] = {}
    for result in await reports.results(store, id_, failures_only=True):
        if result.outcome and result.failure is not None and scope.has(result.address):
            found.setdefault((result.outcome, result.failure), []).append(result.address)
    return [FailureCause(*key, each) for key, each in sorted(found.items(), key=lambda item: -len(item[1]))]


def _airtime(
    scope: QueryScope, campaign: Campaign, size: int, members: Sequence[Sequence[Any]]
) -> list[Airtime]:
    """A wave needs one multicast at each access point that it reaches."""
    site = scope.site
    per_point = site.facts.get("endpoints_per_access_point", 14_000)
    points = {address: place // per_point for place, address in enumerate(site.roster)}
    multicasts = {(row[4], points.get(row[0], 0)) for row in members if row[4]}
    return [
        Airtime("Downlink", campaign.downlink_fragments, len(multicasts) * count_fragments(size)),
        Airtime("Uplink", campaign.uplink_fragments, sum(count_fragments(r[5]) for r in members if r[5])),
    ]
