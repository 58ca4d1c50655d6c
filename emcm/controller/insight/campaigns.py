"""How campaigns went: over time, by wave and group, by cause of failure, and in airtime."""

from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from emcm.controller import reports
from emcm.controller.insight.scope import QueryScope
from emcm.controller.reports import FailureCause
from emcm.controller.stored import SUCCESS, Campaign
from emcm.kernel.store import Store
from emcm.protocols.usp.frames import count_fragments

# For a state that has not recorded its own figure.
_DEFAULT_ENDPOINTS_PER_ACCESS_POINT = 14_000


@dataclass(frozen=True, slots=True)
class OutcomeCounts:
    """How many of a set of members, such as a wave or a group, have succeeded and failed."""

    name: str
    size: int
    succeeded: int
    failed: int

    @classmethod
    def of(cls, name: str, outcomes: Sequence[str | None]) -> "OutcomeCounts":
        counts = Counter(outcomes)
        failed = len(outcomes) - counts[SUCCESS] - counts[None]
        return cls(name, len(outcomes), counts[SUCCESS], failed)

    @property
    def pending(self) -> int:
        return self.size - self.succeeded - self.failed


@dataclass(frozen=True, slots=True)
class Airtime:
    """The data fragments of a whole campaign in one direction, whatever the scope."""

    direction: str
    sent: int
    ideal: int  # each needed fragment once, with no loss


@dataclass(frozen=True, slots=True)
class CampaignSummary:
    """What the HTML report shows of one campaign, for the members in a scope."""

    campaign: Campaign
    end_us: int  # its end, or now if it has none; or the time of a late answer after that
    whole: OutcomeCounts
    waves: list[OutcomeCounts]
    groups: list[OutcomeCounts]  # those with the largest share of failures first
    successes_us: list[int]  # when each came, in order
    failures_us: list[int]
    causes: list[FailureCause]
    airtime: list[Airtime]


class MemberOutcome(NamedTuple):
    """How one member of a campaign stands. The last two are None while it is pending."""

    address: int
    wave: int
    state: str
    outcome: str | None
    ended_us: int | None


class _MemberRow(NamedTuple):
    address: int
    wave: int
    outcome: str | None
    ended_us: int | None
    number: int  # of its request, or 0 if that was never sent
    answer_size: int | None


async def campaigns_in(store: Store, scope: QueryScope, leave_out: Container[int] = ()) -> list[int]:
    """Return the ids of the campaigns that overlap a scope's time and its endpoints, the newest first."""
    rows = await store.read(
        "SELECT id FROM campaigns WHERE started_us <= ? AND (state != 'done' OR ended_us >= ?)"
        " ORDER BY id DESC",
        scope.until_us,
        scope.since_us,
    )
    return [id_ for (id_,) in rows if id_ not in leave_out and await _has_member_in(store, scope, id_)]


async def campaign_names(store: Store) -> dict[int, str]:
    """Return the name of each stored campaign, by its id."""
    return dict(await store.read("SELECT id, name FROM campaigns"))


async def count_campaigns_started(store: Store) -> int:
    """Return how many campaigns the fleet has ever started. Deleting one does not lower that."""
    [(count,)] = await store.read("SELECT total(value) FROM counters WHERE name = 'campaign'")
    return int(count)


async def member_outcomes(store: Store, id_: int) -> list[MemberOutcome]:
    """Return how each of a campaign's members stands, in id order. It decodes no response, so it is quick."""
    sql = "SELECT endpoint, wave, state, outcome, ended_us FROM members WHERE campaign = ? ORDER BY endpoint"
    return list(map(MemberOutcome._make, await store.read(sql, id_)))


async def _has_member_in(store: Store, scope: QueryScope, id_: int) -> bool:
    if scope.addresses is None:
        return True
    members = await store.read("SELECT endpoint FROM members WHERE campaign = ?", id_)
    return any(scope.has(address) for (address,) in members)


async def summarise_campaign(store: Store, scope: QueryScope, id_: int) -> CampaignSummary:
    """Sum up a campaign for the members in a scope. Raises InputError if there is no such campaign."""
    campaign, message = await reports.load_campaign(store, id_)
    rows = await store.read(
        "SELECT endpoint, wave, outcome, ended_us, number, length(message) FROM members"
        " LEFT JOIN responses USING (campaign, endpoint) WHERE campaign = ?",
        id_,
    )
    everyone = list(map(_MemberRow._make, rows))
    members = [member for member in everyone if scope.has(member.address)]
    return CampaignSummary(
        campaign,
        end_us=max(
            campaign.ended_us or scope.inventory.now_us, *(member.ended_us or 0 for member in everyone)
        ),
        whole=OutcomeCounts.of("all", [member.outcome for member in members]),
        waves=_count_by_wave(members),
        groups=_count_by_group(scope, members),
        successes_us=sorted(m.ended_us or 0 for m in members if m.outcome == SUCCESS),
        failures_us=sorted(m.ended_us or 0 for m in members if m.outcome not in (SUCCESS, None)),
        causes=await failure_causes(store, scope, id_),
        airtime=_airtime(scope, campaign, len(message), everyone),
    )


async def failure_causes(store: Store, scope: QueryScope, id_: int) -> list[FailureCause]:
    """Return the ways in which a campaign's members in a scope have failed, the commonest first."""
    failed = await reports.results(store, id_, failures_only=True)
    return reports.group_failures(result for result in failed if scope.has(result.address))


def _count_by_wave(members: Sequence[_MemberRow]) -> list[OutcomeCounts]:
    waves = sorted({member.wave for member in members if member.wave})  # a skipped member has none
    return [
        OutcomeCounts.of(f"Wave {wave}", [member.outcome for member in members if member.wave == wave])
        for wave in waves
    ]


def _count_by_group(scope: QueryScope, members: Sequence[_MemberRow]) -> list[OutcomeCounts]:
    outcomes = {member.address: member.outcome for member in members}
    groups = (
        OutcomeCounts.of(name, [outcomes[address] for address in addresses if address in outcomes])
        for name, addresses in scope.inventory.groups.items()
    )
    return sorted((group for group in groups if group.size), key=lambda group: -group.failed / group.size)


def _airtime(
    scope: QueryScope, campaign: Campaign, request_size: int, members: Sequence[_MemberRow]
) -> list[Airtime]:
    """Compare the fragments sent with the ideal: one multicast for each wave at each of its access points."""
    inventory = scope.inventory
    per_point = inventory.facts.get("endpoints_per_access_point", _DEFAULT_ENDPOINTS_PER_ACCESS_POINT)
    access_points = {address: place // per_point for place, address in enumerate(inventory.roster)}
    multicasts = {(m.number, access_points.get(m.address, 0)) for m in members if m.number}
    ideal_down = len(multicasts) * count_fragments(request_size)
    ideal_up = sum(count_fragments(member.answer_size) for member in members if member.answer_size)
    return [
        Airtime("Downlink", campaign.downlink_fragments, ideal_down),
        Airtime("Uplink", campaign.uplink_fragments, ideal_up),
    ]
