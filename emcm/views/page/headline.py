"""Choosing the report's headline: the latest rollout, rollback or campaign that wrote to meters.

Work that may have written counts too, as when a meter fell silent. The latest is the one that stopped last,
or that is still running.
"""

from collections.abc import Sequence

from emcm.controller.insight.campaigns import member_outcomes
from emcm.controller.insight.scope import QueryScope
from emcm.controller.queries import ended_members
from emcm.controller.reports import load_campaign
from emcm.controller.stored import MemberState
from emcm.kernel.store import Store
from emcm.program.plan import plan_message
from emcm.rollout.sender import Answer
from emcm.views.rollout_summary import RolloutSummary


async def latest_writer(
    store: Store, scope: QueryScope, rollouts: Sequence[RolloutSummary], campaign_ids: Sequence[int]
) -> RolloutSummary | int | None:
    """Return the latest of these to write to a meter in the scope: a rollout, a campaign's id, or None."""
    now_us = scope.inventory.now_us
    # Each comes with when it stopped and when it started.
    candidates: list[tuple[tuple[int, int], RolloutSummary | int]] = []
    for summary in rollouts:
        if summary.has_written:
            rollout = summary.rollout
            candidates.append(((rollout.ended_us or now_us, rollout.started_us), summary))
    for id_ in campaign_ids:
        campaign, message = await load_campaign(store, id_)
        plan = plan_message(message)
        if plan.first_write is not None and (plan.start_us or 0) <= now_us:
            candidates.append(((campaign.ended_us or now_us, campaign.started_us), id_))
    for _, work in sorted(candidates, key=lambda candidate: candidate[0], reverse=True):
        if isinstance(work, RolloutSummary) or await _has_written(store, scope, work):
            return work
    return None


async def _has_written(store: Store, scope: QueryScope, campaign_id: int) -> bool:
    """Whether a campaign whose program writes has changed a meter in the scope, or may have."""
    for ended in await ended_members(store, [campaign_id]):
        was_sent = ended.number > 0
        answer = Answer(ended.outcome or "", ended.answer)
        if scope.has(ended.address) and was_sent and answer.may_have_written:
            return True
    members = await member_outcomes(store, campaign_id)
    unanswered = (member for member in members if member.outcome is None and member.state != MemberState.HELD)
    return any(scope.has(member.address) for member in unanswered)
