"""When a request's attempts may start."""

from emcm.client.procedures import PATIENCE_US
from emcm.formats.values import LAST_TIME_US
from emcm.kernel.clock import MILLISECOND, MINUTE
from emcm.program.plan import Plan
from emcm.program.steps import CallStep, DelayStep, SetTimeStep


def is_retry_in_reach(plan: Plan, now_us: int) -> bool:
    """Whether a retry after an attempt that ends now would start, or expire, before network time ends."""
    return next_turn_us(plan, now_us + plan.retry_delay_us) <= LAST_TIME_US


def next_turn_us(plan: Plan, earliest_us: int) -> int:
    """When a request that is free from `earliest_us` next runs, or else expires."""
    turn_us = max(earliest_us, plan.start_us or 0)
    return turn_us if plan.expiry_us is None else min(turn_us, plan.expiry_us)


def has_expired(plan: Plan, now_us: int) -> bool:
    return plan.expiry_us is not None and plan.expiry_us <= now_us


def longest_attempt_us(plan: Plan) -> int:
    """An estimate: all of its waiting, and a minute for the line."""
    delays_us = sum(step.delay_ms * MILLISECOND for step in plan.steps if isinstance(step, DelayStep))
    return (
        delays_us
        + PATIENCE_US * sum(isinstance(step, CallStep | SetTimeStep) for step in plan.steps)
        + MINUTE
    )


def response_due_us(plan: Plan, delivered_us: int, attempt_us: int) -> int:
    """When an endpoint that needs every attempt will have answered."""
    last_start_us = next_turn_us(plan, delivered_us) + (plan.attempts - 1) * (
        attempt_us + plan.retry_delay_us
    )
    return max(delivered_us, next_turn_us(plan, last_start_us)) + attempt_us
