"""How a campaign's waves stand, and how long the latest may wait for its silent members.

Each part of a split fleet holds only some of a campaign's members. All that a decision rests on is in the
tally, so that the parts can add theirs up, and decide alike.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

from emcm.controller.stored import SUCCESS, Campaign, MemberState
from emcm.controller.waves import wave_deadline_us
from emcm.kernel.clock import MINUTE
from emcm.program.plan import plan_message
from emcm.program.schedule import longest_attempt_us, response_due_us
from emcm.protocols.usp.frames import count_fragments

# What we allow the radio for an answer to start arriving, with a few frames lost.
_RADIO_ALLOWANCE_US = MINUTE


@dataclass(frozen=True, slots=True)
class WaveTally:
    """What decides how a campaign goes on, once a wave has ended."""

    sent: int  # members, in all the waves so far
    failed: int  # those of them that have an outcome other than SUCCESS
    silent: int  # those of them that have no outcome
    silent_in_wave: int  # the same, in the latest wave alone
    held_waves: frozenset[int]
    heard_us: int  # see `Campaign.heard_us`
    reply_us: int  # see `RadioTiming.reply_us`; of the members' slowest radio

    @classmethod
    def of(cls, campaign: Campaign, reply_us: int) -> Self:
        members = campaign.members.values()
        outcomes = [member.outcome for member in members if member.number]
        return cls(
            sent=len(outcomes),
            failed=len(outcomes) - outcomes.count(SUCCESS) - campaign.unanswered,
            silent=campaign.unanswered,
            silent_in_wave=campaign.unanswered_in_wave,
            held_waves=frozenset(member.wave for member in members if member.state == MemberState.HELD),
            heard_us=campaign.heard_us,
            reply_us=reply_us,
        )

    @classmethod
    def unsent(cls, waves: Iterable[int], reply_us: int = 0) -> Self:
        """Return the tally of members that are all still held, for these waves."""
        return cls(
            sent=0,
            failed=0,
            silent=0,
            silent_in_wave=0,
            held_waves=frozenset(waves),
            heard_us=0,
            reply_us=reply_us,
        )

    @classmethod
    def add_up(cls, parts: Sequence[Self]) -> Self:
        """Return the tally of a whole campaign, given those of its parts."""
        return cls(
            sent=sum(part.sent for part in parts),
            failed=sum(part.failed for part in parts),
            silent=sum(part.silent for part in parts),
            silent_in_wave=sum(part.silent_in_wave for part in parts),
            held_waves=frozenset(wave for part in parts for wave in part.held_waves),
            heard_us=max(part.heard_us for part in parts),
            reply_us=max(part.reply_us for part in parts),
        )


def next_wave_deadline_us(campaign: Campaign, tally: WaveTally, now_us: int) -> int | None:
    """Return when to stop waiting for the wave that is about to be sent. None if it waits for all."""
    waves_left = len(tally.held_waves) - 1
    if not waves_left:
        return None
    plan = plan_message(campaign.message)
    can_run_us = max(now_us, plan.start_us or 0)
    attempt_us = longest_attempt_us(plan)
    retries_us = response_due_us(plan, can_run_us, attempt_us) - can_run_us - attempt_us
    if plan.expiry_us is not None:
        # Retries may not use up the time that the later waves need.
        retries_us = min(retries_us, (plan.expiry_us - can_run_us) // (waves_left + 1))
    return wave_deadline_us(
        now_us,
        timeout_us=campaign.wave_timeout_us,
        start_us=plan.start_us,
        expiry_us=plan.expiry_us,
        waves_left=waves_left,
        answer_us=_first_answer_us(campaign, tally) + max(0, retries_us),
    )


def extended_deadline_us(campaign: Campaign, tally: WaveTally, now_us: int) -> int | None:
    """Return a later deadline for a wave that is still being heard from, or None if it has to end now.

    A large wave on a slow radio is healthy, but takes longer than we can tell in advance. A timeout that the
    user has given is never extended.
    """
    if campaign.wave_timeout_us is not None or not tally.silent_in_wave:
        return None
    answer_us = _first_answer_us(campaign, tally)
    deadline_us = tally.heard_us + answer_us
    expiry_us = plan_message(campaign.message).expiry_us
    if expiry_us is not None:
        deadline_us = min(deadline_us, expiry_us - len(tally.held_waves) * answer_us)
    return deadline_us if deadline_us > now_us else None


def _first_answer_us(campaign: Campaign, tally: WaveTally) -> int:
    """Estimate how long a member needs to get the request, run one attempt, and begin to answer."""
    delivery_us = count_fragments(len(campaign.message)) * tally.reply_us
    return delivery_us + longest_attempt_us(plan_message(campaign.message)) + _RADIO_ALLOWANCE_US
