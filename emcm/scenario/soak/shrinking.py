"""Cutting a failing scenario down to the fewest endpoints and steps that fail in the same way."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from emcm.formats.values import format_duration, parse_duration
from emcm.scenario.soak.draft import Data, ScenarioDraft

T = TypeVar("T")

_MOST_TRIES = 600
# In all the tries together. A soak of days has thousands of steps, and 600 tries of it would take hours.
_MOST_STEPS = 100_000


class _OutOfBudgetError(Exception):
    pass


def shrink(
    draft: ScenarioDraft, fails: Callable[[ScenarioDraft], bool], suspect: int | None
) -> ScenarioDraft:
    """Return the smallest scenario found that still `fails`. `suspect` is the endpoint to try alone first."""
    smallest = draft
    tries = steps = 0

    def still_fails(smaller: ScenarioDraft) -> bool:
        nonlocal smallest, tries, steps
        tries += 1
        steps += len(smaller.steps)
        if tries > _MOST_TRIES or steps > _MOST_STEPS:
            raise _OutOfBudgetError
        if not (smaller.steps and fails(smaller)):
            return False
        smallest = smaller
        return True

    with suppress(_OutOfBudgetError):
        if suspect is not None and suspect in draft.addresses:
            alone = draft.keeping([suspect])
            if still_fails(alone):
                draft = alone
        while (smaller := _shrink_once(draft, still_fails)) != draft:
            draft = smaller
    return smallest


def _shrink_once(draft: ScenarioDraft, fails: Callable[[ScenarioDraft], bool]) -> ScenarioDraft:
    """Drop endpoints, then steps other than waits, then any steps, for as long as it still fails."""
    fewer = draft.keeping(_minimal(draft.addresses, lambda kept: fails(draft.keeping(kept))))
    # Waits go last, as the times of the other steps hang on them.
    actions = [at for at, step in enumerate(fewer.steps) if "wait" not in step]

    def only(kept: Sequence[int]) -> ScenarioDraft:
        places = set(kept)
        steps = [step for at, step in enumerate(fewer.steps) if at in places or "wait" in step]
        return replace(fewer, steps=_join_waits(steps))

    kept = _minimal(actions, lambda kept: fails(only(kept)))
    shorter = only(kept) if kept != actions else fewer
    return replace(shorter, steps=_minimal(shorter.steps, lambda steps: fails(replace(shorter, steps=steps))))


def _minimal(items: list[T], enough: Callable[[list[T]], bool]) -> list[T]:
    """Return as few items as are `enough`. Ever smaller runs are dropped, until no single item can go."""
    size = len(items)
    while size > 1:
        size = (size + 1) // 2
        for start in range((len(items) - 1) // size * size, -1, -size):
            rest = items[:start] + items[start + size :]
            if rest and len(rest) < len(items) and enough(rest):
                items = rest
    return items


def _join_waits(steps: list[Data]) -> list[Data]:
    joined: list[Data] = []
    for step in steps:
        if "wait" in step and joined and "wait" in joined[-1]:
            joined[-1] = {
                "wait": format_duration(parse_duration(step["wait"]) + parse_duration(joined[-1]["wait"]))
            }
        else:
            joined.append(step)
    return joined
