"""The rows of `top`'s first panel. *Work* is a rollout, or a campaign that belongs to no rollout or audit."""

from dataclasses import astuple
from typing import NamedTuple

from emcm.controller import reports
from emcm.controller.insight.campaigns import count_campaigns_started
from emcm.controller.insight.scope import QueryScope
from emcm.controller.queries import count_members
from emcm.controller.stored import HALTED
from emcm.kernel.store import Store
from emcm.rollout.stored import Rollout, read_rollouts
from emcm.views.rollout_summary import (
    RolloutSummary,
    folded_campaigns,
    is_open,
    rollouts_during,
    summarise_rollout,
)
from emcm.views.text import describe_halt

_MOST_ROLLOUTS = 10


class Work(NamedTuple):
    """Which rollout or campaign is meant."""

    number: int
    is_rollout: bool

    def __str__(self) -> str:
        return f"{'rollout' if self.is_rollout else 'campaign'} {self.number}"


class WorkProgress(NamedTuple):
    """One row. It counts only the endpoints that are in the scope, and none that a rollout leaves alone."""

    work: Work
    name: str
    state: str
    started_us: int
    wave: int
    waves: int
    ok: int
    attention: int  # of a campaign, those that have failed
    pending: int
    notices: tuple[str, ...]  # such as why it has halted


async def campaign_progress(store: Store, scope: QueryScope, id_: int) -> WorkProgress:
    campaign, _ = await reports.load_campaign(store, id_)
    members = await count_members(store, id_, scope.addresses)
    return WorkProgress(
        Work(id_, is_rollout=False),
        campaign.name,
        campaign.state,
        campaign.started_us,
        wave=campaign.wave,
        waves=max(members.last_wave, campaign.wave),
        ok=members.succeeded,
        attention=members.failed,
        pending=members.size - members.succeeded - members.failed,
        notices=(describe_halt(reports.halt_reason(campaign)),) if campaign.state == HALTED else (),
    )


def rollout_progress(summary: RolloutSummary) -> WorkProgress:
    rollout = summary.rollout
    return WorkProgress(
        Work(rollout.number, is_rollout=True),
        rollout.name if rollout.undoes is None else f"rollback of R{rollout.undoes}",
        rollout.state,
        rollout.started_us,
        wave=rollout.wave,
        waves=max([rollout.wave, *(wave["wave"] for wave in summary.report["waves"])]),
        ok=summary.as_meant,
        attention=len(summary.attention),
        pending=summary.pending,
        notices=tuple(summary.notices()),
    )


class ListedRollouts(NamedTuple):
    """The rollouts that `top` lists, and what is folded into them."""

    summaries: dict[int, RolloutSummary]  # by number, the newest first
    campaigns: set[int]  # those of every rollout and audit
    running_audits: list[int]  # their numbers. A plan is one too.


class _KeptSummary(NamedTuple):
    summary: RolloutSummary
    rests_on: object  # it is out of date once this differs
    campaigns_started: int


class RolloutCache:
    """Keeps the rollouts' summaries from one refresh to the next, as each takes a row of every meter.

    A rollout is read again if its own row has changed, or if it is running and time has passed. But a check
    can begin and end between two refreshes, and leave that row as it was. Its only trace is that campaigns
    were started. After that, the chosen rollout is read again at once, and the others one to a refresh.
    """

    def __init__(self) -> None:
        self._kept: dict[int, _KeptSummary] = {}  # by number
        self._folded: set[int] = set()
        self._campaigns_started = 0

    async def read(self, store: Store, scope: QueryScope, chosen: Work | None) -> ListedRollouts:
        """Return the newest few rollouts in a scope, and any other that is running, halted or chosen."""
        started = await count_campaigns_started(store)
        if started != self._campaigns_started:
            self._folded = await folded_campaigns(store)
            self._campaigns_started = started
        everything = await read_rollouts(store)
        rollouts = await rollouts_during(store, scope)
        chosen_number = chosen.number if chosen and chosen.is_rollout else None
        self._forget_possibly_checked(chosen_number)

        kept = {}
        summaries: dict[int, RolloutSummary] = {}
        for rollout in rollouts:
            if len(summaries) < _MOST_ROLLOUTS or is_open(rollout) or rollout.number == chosen_number:
                rollbacks = sum(each.undoes == rollout.number for each in everything)
                kept[rollout.number] = await self._keep_or_read(store, scope, rollout, rollbacks)
                if kept[rollout.number].summary.report["endpoints"]:
                    summaries[rollout.number] = kept[rollout.number].summary
        self._kept = kept
        audits = [each.number for each in everything if each.is_running and not each.kind.writes]
        return ListedRollouts(summaries, self._folded, audits)

    def _forget_possibly_checked(self, chosen_number: int | None) -> None:
        """Forget the chosen rollout, and the one read longest ago, if campaigns have started since."""
        read_at = {number: kept.campaigns_started for number, kept in self._kept.items()}
        oldest = min(read_at, key=read_at.__getitem__, default=None)
        for number, campaigns_started in read_at.items():
            if number in (chosen_number, oldest) and campaigns_started != self._campaigns_started:
                del self._kept[number]

    async def _keep_or_read(
        self, store: Store, scope: QueryScope, rollout: Rollout, rollbacks: int
    ) -> _KeptSummary:
        now_us = scope.inventory.now_us if rollout.is_running else None
        rests_on = astuple(rollout), now_us, rollbacks, scope.addresses
        kept = self._kept.get(rollout.number)
        if kept is not None and kept.rests_on == rests_on:
            return kept
        return _KeptSummary(await summarise_rollout(store, scope, rollout), rests_on, self._campaigns_started)
