"""The one rule for when a program's attempts start, whether another follows, and when it has expired.

An endpoint (`endpoint/programs.py`, which opens with the life of a program and the table of its phases) and
a direct run or rehearsal (`direct.py`) both keep an `AttemptSchedule`, and drive it in the same way:

1. Wait until `next_turn_us`.
2. If `why_no_attempt` gives a result code, end with that.
3. Call `begin_attempt`, and run the attempt.
4. Call `on_attempt_end`. If it decides on a retry, go back to 1; otherwise end with the attempt's result.
   If a reset has cut the attempt short, call `on_attempt_cut` instead, and go back to 1.

The schedule does no I/O and has no clock: each call is given the time. The expiry only keeps attempts from
starting. It never stops one that is under way.
"""

from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

from emcm.client.procedures import PATIENCE_US
from emcm.formats.values import LAST_TIME_US
from emcm.kernel.clock import MILLISECOND, MINUTE
from emcm.program.plan import Plan
from emcm.program.steps import CallStep, DelayStep, SetTimeStep
from emcm.protocols.pb import program_pb2 as pb


class RetryDecision(Enum):
    """What follows an attempt."""

    RETRY = auto()
    # It succeeded, a retry can't help, or it was the last.
    END = auto()
    # The program ends, because its retry would neither start nor expire before network time ends in 2106.
    OUT_OF_REACH = auto()


@dataclass(slots=True, kw_only=True)
class AttemptSchedule:
    """How many attempts a program has had, and when the next may start."""

    # The attempts that have begun, whether or not they have ended.
    attempts: int = 0
    # When the first began.
    started_us: int | None = None
    # The end of the retry delay.
    earliest_us: int = 0

    def has_attempts_left(self, plan: Plan) -> bool:
        return self.attempts < plan.attempts

    def next_turn_us(self, plan: Plan) -> int:
        """Return when the program next runs, or else expires."""
        return _turn_us(plan, self.earliest_us)

    def why_no_attempt(self, plan: Plan, now_us: int) -> pb.ResultCode | None:
        """Return the result code that ends the program at this turn, or None if an attempt may start."""
        if not self.has_attempts_left(plan):
            return pb.PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED
        if plan.expiry_us is not None and plan.expiry_us <= now_us:
            return pb.PROGRAM_SEQUENCE_TIME_EXPIRE
        return None

    def begin_attempt(self, now_us: int) -> None:
        """Count an attempt that is about to start."""
        self.attempts += 1
        self.started_us = self.started_us or now_us

    def on_attempt_end(self, plan: Plan, now_us: int, *, may_retry: bool) -> RetryDecision:
        """Decide whether a retry follows, and if so start its delay. `may_retry` says if one could help."""
        if not (may_retry and self.has_attempts_left(plan)):
            return RetryDecision.END
        retry_us = now_us + plan.retry_delay_us
        if _turn_us(plan, retry_us) > LAST_TIME_US:
            return RetryDecision.OUT_OF_REACH
        self.earliest_us = retry_us
        return RetryDecision.RETRY

    def on_attempt_cut(self, plan: Plan, now_us: int) -> None:
        """Start the retry delay after a reset. With no attempt left, the last turn comes at once."""
        self.earliest_us = now_us
        if self.has_attempts_left(plan):
            self.earliest_us += plan.retry_delay_us


@lru_cache(maxsize=16)
def longest_attempt_us(plan: Plan) -> int:
    """Estimate how long one attempt can take: all of its waiting, and a minute for the line."""
    delays_us = sum(step.delay_ms * MILLISECOND for step in plan.steps if isinstance(step, DelayStep))
    procedures = sum(isinstance(step, CallStep | SetTimeStep) for step in plan.steps)
    return delays_us + procedures * PATIENCE_US + MINUTE


def response_due_us(plan: Plan, delivered_us: int, attempt_us: int) -> int:
    """Return when an endpoint that needs every attempt, each of `attempt_us`, will have answered."""
    retries_us = (plan.attempts - 1) * (attempt_us + plan.retry_delay_us)
    last_start_us = _turn_us(plan, delivered_us) + retries_us
    return max(delivered_us, _turn_us(plan, last_start_us)) + attempt_us


def _turn_us(plan: Plan, earliest_us: int) -> int:
    """Return when a program that is free from `earliest_us` runs, or else expires."""
    turn_us = max(earliest_us, plan.start_us or 0)
    return turn_us if plan.expiry_us is None else min(turn_us, plan.expiry_us)
