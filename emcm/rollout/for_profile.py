"""What `fleetctl program derive` does: writing a target's program for the meters of one profile."""

from datetime import tzinfo
from typing import NamedTuple

from emcm.kernel.errors import InputError
from emcm.models.profile import Profile
from emcm.program.plan import plan_request
from emcm.program.source import ProgramSource, check
from emcm.rollout.comparing import note_changes
from emcm.rollout.configuration import Configuration
from emcm.rollout.fitting import TargetFitter
from emcm.rollout.table_steps import edit_of
from emcm.rollout.target import Target
from emcm.rollout.target_change import TargetChange
from emcm.rollout.variants import Variant
from emcm.workbench.rehearsal import rehearse_plan


class DerivedProgram(NamedTuple):
    """A derived program, as commented YAML and as it is sent, with what it changes and what else follows."""

    text: str
    source: ProgramSource
    changes: list[str]
    effects: list[str]


async def derive_for_profile(target: Target, profile: Profile, zone: tzinfo | None = None) -> DerivedProgram:
    """Derive the program, and rehearse it. Raises InputError if the target does not fit that profile."""
    configuration = Configuration.of_profile(profile)
    fitter = TargetFitter(target, configuration)
    if reason := fitter.why_left_alone():
        raise target.tree.error(
            ("only",), f"this leaves a meter of {profile.name} alone: {reason}", "name another profile"
        )
    fitted = fitter.fit()
    variant = Variant(1, configuration, edit=fitted.edit)
    derivation = TargetChange(target).derive(fitted, configuration)
    note_changes(
        variant, target.catalog, edit_of([*derivation.before.steps, *derivation.after.steps], configuration)
    )
    source = ProgramSource.of(target.tree.name, derivation.request().SerializeToString())
    check(source)

    rehearsal = await rehearse_plan(plan_request(source.payload), profile, cut_power=True, zone=zone)
    if rehearsal.problem:
        raise InputError(
            f"its program fails on a meter of {profile.name}: {rehearsal.problem}", file=target.tree.name
        )
    heading = [f"Derived from {target.tree.name} for the profile {profile.name}."]
    if variant.summary:
        heading += ["It changes", *(f"  {line}" for line in variant.summary)]
    else:
        heading.append("Such a meter is up to date, so this only checks that.")
    effects = [*rehearsal.effects, *variant.effects]
    if effects:
        heading += ["It also", *(f"  {effect}" for effect in effects)]
    return DerivedProgram(derivation.to_yaml(heading), source, variant.summary, effects)
