"""Running seeds, and keeping what fails."""

import os
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from emcm.formats.files import read_bytes, write_file
from emcm.kernel.clock import SECOND, monotonic_us
from emcm.kernel.errors import InputError
from emcm.scenario.file import load_scenario
from emcm.scenario.play import ScenarioResult, play
from emcm.scenario.soak.draft import ScenarioDraft
from emcm.scenario.soak.drawing import SoakOptions, draw_scenario
from emcm.scenario.soak.own_verdict import Tally, tally_seed
from emcm.scenario.soak.shrinking import shrink

# It has no factor in common with the turns of rollouts, swaps and G3, so each of those is on disk at times.
_ON_DISK_EVERY = 13
# Days of readings of a user's larger fleet might not fit in memory.
_MOST_ENDPOINTS_IN_MEMORY = 100


@dataclass(frozen=True, slots=True)
class SoakFailure:
    """What a seed violated, where its replay file is, and how small it was shrunk."""

    invariant: str
    replay: str
    explanation: str
    endpoints: int
    faults: int
    steps: int


@dataclass(frozen=True, slots=True)
class SeedResult:
    """How one seed went. `fired` counts its faults by kind."""

    seed: int
    seconds: float
    fired: Counter[str]
    attempts: int
    digest: str
    failure: SoakFailure | None
    # Empty unless the programs are the user's own.
    tally: Tally
    # How many of each verdict that its rollouts gave were held against the meters.
    rollout_verdicts: Counter[str]


def is_on_disk(seed: int, draft: ScenarioDraft) -> bool:
    """Whether a seed has its database in a file, as a real fleet does. Seeds 1, 14, 27 and so on do."""
    endpoints = sum(entry["count"] for entry in draft.fleet["endpoints"])
    return seed % _ON_DISK_EVERY == 1 or endpoints > _MOST_ENDPOINTS_IN_MEMORY


def run_seed(seed: int, options: SoakOptions, out: Path) -> SeedResult:
    """Draw and play the scenario of one seed. If it fails, shrink it and save a replay file in `out`."""
    began_us = monotonic_us()
    path = out / f"seed-{seed}.yaml"
    draft = draw_scenario(seed, options)
    in_memory = not is_on_disk(seed, draft)
    result = play(draft.scenario(str(path)), with_verdicts=bool(options.programs), in_memory=in_memory)
    failure = None if result.violation is None else _shrink_and_save(draft, result, path, in_memory)
    seconds = (monotonic_us() - began_us) / SECOND
    # A poll shows nothing about a program that the user asked to have tested.
    attempts = result.attempts if options.programs else result.attempts + result.g3_polls
    tally = tally_seed(draft, result.verdicts) if options.programs else Tally()
    fired = result.fired or Counter()
    return SeedResult(
        seed, seconds, fired, attempts, result.timeline.digest, failure, tally, result.rollout_verdicts
    )


def _shrink_and_save(
    draft: ScenarioDraft, result: ScenarioResult, path: Path, in_memory: bool
) -> SoakFailure:
    """Shrink a scenario that has failed, save it at `path`, and play that file as `replay` does."""
    assert result.violation is not None
    invariant = result.violation.invariant

    def fails(candidate: ScenarioDraft) -> bool:
        try:
            violation = play(candidate.scenario(str(path), invariant), in_memory=in_memory).violation
        except InputError:
            return False  # such as an abort whose campaign has been cut
        return violation is not None and violation.invariant == invariant

    small = shrink(draft, fails, result.violation.address)
    saved = _save_beside_others(path, small.text(invariant).encode())
    replayed = play(load_scenario(saved))
    if replayed.violation is not None and replayed.violation.invariant == invariant:
        explanation = replayed.explain()
    else:
        explanation = (
            f"{result.explain()}\nThat is the whole seed. Its replay file does not fail in this way."
        )
    faults = sum("fault" in step for step in small.steps)
    return SoakFailure(invariant, str(saved), explanation, len(small.addresses), faults, len(small.steps))


def _save_beside_others(wanted: Path, content: bytes) -> Path:
    """Save a replay file, under another name if `wanted` holds something else, such as a user's edits."""
    wanted.parent.mkdir(parents=True, exist_ok=True)
    path = wanted
    number = 1
    while os.path.lexists(path):
        with suppress(InputError):
            if path.is_file() and read_bytes(path, len(content)) == content:
                return path
        number += 1
        path = wanted.with_stem(f"{wanted.stem}-{number}")
    write_file(path, content)
    return path
