"""What a program would do to a meter of some profile, and what a power cut would leave of that."""

from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Any, NotRequired, TypedDict

from emcm.kernel.clock import system_time_us
from emcm.models.profile import Profile
from emcm.program.direct import Outcome
from emcm.program.masking import to_masked_plain
from emcm.program.misfit import find_misfit
from emcm.program.named_fields import NamedFields
from emcm.program.plan import Plan
from emcm.workbench.diff import Difference, DifferenceJson
from emcm.workbench.effects import Harm, describe_effects, in_order_of_harm
from emcm.workbench.power_cuts import Cut, CutJson, try_cuts
from emcm.workbench.rehearsal_meter import RehearsalMeter
from emcm.workbench.trial import Trial, compare_with_twin, run_trial


class RehearsalJson(TypedDict):
    """A `Rehearsal` as `program rehearse --json` prints it."""

    result: str
    response: dict[str, Any]  # the protobuf message, by its own field names
    changes: list[DifferenceJson]
    meant: list[DifferenceJson]
    effects: list[str]
    problem: str
    passed: bool
    failure: NotRequired[str]
    cuts: NotRequired[list[CutJson]]


@dataclass(frozen=True, slots=True)
class Rehearsal:
    """A program's outcome on a new meter, what it changed, and what each power cut left."""

    outcome: Outcome
    # Every difference from a meter that was left alone.
    changes: list[Difference]
    # None unless they were asked for.
    cuts: list[Cut] | None = None
    # What else follows from the program, like "resets demand". Harm comes first.
    effects: list[str] = field(default_factory=list)
    # Why the run with no cut is not acceptable. Empty if it is.
    problem: str = ""
    # Those of `changes` that the program's writes cover. `effects` sums up all the others.
    meant: list[Difference] = field(default_factory=list)
    # Those of `effects` that lose data.
    losses: list[str] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return not self.problem and all(cut.repaired for cut in self.cuts or ())

    def as_json(self) -> RehearsalJson:
        found: RehearsalJson = {
            "result": self.outcome.result,
            "response": to_masked_plain(self.outcome.response),
            "changes": [each.as_json() for each in self.changes],
            "meant": [each.as_json() for each in self.meant],
            "effects": self.effects,
            "problem": self.problem,
            "passed": self.passed,
        }
        if self.outcome.failure:
            found["failure"] = self.outcome.failure
        if self.cuts is not None:
            found["cuts"] = [cut.as_json() for cut in self.cuts]
        return found


async def rehearse_plan(
    plan: Plan,
    profile: Profile,
    *,
    names: NamedFields | None = None,
    cut_power: bool = False,
    at_us: int | None = None,
    zone: tzinfo | None = None,
) -> Rehearsal:
    """Run a program on a new emulated meter in virtual time, from `at_us` or now.

    With `cut_power` it is run again for each operation, with a power cut after that one.
    """
    start_us = max(system_time_us() if at_us is None else at_us, plan.start_us or 0)
    new_meter = RehearsalMeter(profile, start_us, zone)
    if names is not None:
        mismatch = find_misfit(names, plan, new_meter.copy().meter, start_us)
        if mismatch is not None:
            raise names.refusal(*mismatch, f"a meter of {profile.name}")
    trial = await run_trial(plan, new_meter, zone, names)
    comparison = compare_with_twin(trial)
    effects = describe_effects(comparison)
    cuts = await try_cuts(trial) if cut_power else None
    for cut in cuts or ():
        effects += cut.effects
    return Rehearsal(
        outcome=trial.outcome,
        changes=comparison.changes,
        cuts=cuts,
        effects=in_order_of_harm(effects),
        problem=_find_problem(trial),
        meant=comparison.meant,
        losses=in_order_of_harm(effect for effect in effects if effect.harm == Harm.LOSES_DATA),
    )


def _find_problem(trial: Trial) -> str:
    """Say why a run is not acceptable, or return nothing if it is."""
    if not trial.outcome.succeeded:
        return f"it ends in {trial.outcome.result}: {trial.outcome.failure}"
    old_errors = {error.cause for error in trial.before.meter.setup.problems.values()}
    errors = [error.cause for error in trial.after.meter.setup.problems.values()]
    new_errors = [error for error in dict.fromkeys(errors) if error not in old_errors]
    if new_errors:
        return f"it leaves the meter with a configuration error: {'; '.join(new_errors)}"
    return ""
