"""Planning a change for one variant: deriving its program, and rehearsing that on a clone of the variant."""

from dataclasses import dataclass, replace
from datetime import tzinfo

from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.program.plan import Plan, plan_request
from emcm.program.source import ProgramSource, check
from emcm.program.steps import CallStep, ReadStep, SetBitsStep, WriteStep, changing_steps
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.protocols.pb import program_pb2 as pb
from emcm.rollout.change import Change, Proposal, Verdict
from emcm.rollout.clone import clone_of
from emcm.rollout.comparing import note_changes
from emcm.rollout.configuration import Configuration, is_in_serial
from emcm.rollout.program_change import ProgramChange
from emcm.rollout.restoring import Restoring
from emcm.rollout.table_steps import name_step, places_of
from emcm.rollout.variants import Variant
from emcm.workbench.rehearsal import rehearse_plan


@dataclass(frozen=True)
class RehearsalSetting:
    """When and where a program is rehearsed to run."""

    now_us: int
    zone: tzinfo | None
    # From `--start` and `--expiry`. They replace a program's own.
    start_us: int | None = None
    expiry_us: int | None = None


def propose(change: Change, configuration: Configuration) -> Proposal:
    """Ask a change what it would do with such a meter. One that does not fit is BLOCKED, with the cause."""
    try:
        return change.propose(configuration)
    except (InputError, LayoutError) as error:
        return Proposal(Verdict.BLOCKED, str(error))


async def plan_variant(variant: Variant, change: Change, setting: RehearsalSetting) -> None:
    """Fill in a variant's verdict. One that is TO_CHANGE gets a program that has passed its rehearsal."""
    proposal = propose(change, variant.configuration)
    variant.verdict = proposal.verdict
    variant.reason = proposal.reason
    variant.edit = proposal.edit
    if proposal.request is None:
        return
    note_changes(variant, change.catalog, proposal.vendor_edit)
    request = proposal.request
    if setting.start_us is not None:
        request.startTime = setting.start_us // SECOND
    if setting.expiry_us is not None:
        request.expiryTime = setting.expiry_us // SECOND
    if request.HasField("expiryTime") and request.expiryTime * SECOND <= setting.now_us:
        variant.verdict = Verdict.BLOCKED
        variant.reason = "the expiry has passed before anything could be written"
        return
    try:
        problem = await _rehearse(variant, request, change, setting)
    except (InputError, LayoutError) as error:
        problem = error.cause
    if problem:
        variant.verdict = Verdict.BLOCKED
        variant.reason = (
            f"its rehearsal fails: {_without_passwords(problem, plan_request(request.SerializeToString()))}"
        )
    else:
        variant.program = request.SerializeToString()


async def _rehearse(variant: Variant, request: pb.C1219Req, change: Change, setting: RehearsalSetting) -> str:
    """Rehearse with a power cut after each operation, and note what follows. Return the problem, if any."""
    check(ProgramSource.of("its program", request.SerializeToString()))
    plan = _plan_for_clone(request, variant.configuration)
    clone = clone_of(variant.configuration, change.catalog, plan.steps)
    rehearsal = await rehearse_plan(plan, clone, cut_power=True, at_us=setting.now_us, zone=setting.zone)
    response = rehearsal.outcome.response
    variant.run_us = (response.endTime - response.startTime) * SECOND
    variant.effects[:0] = [_without_passwords(effect, plan) for effect in rehearsal.effects]
    variant.losses = list(rehearsal.losses)
    variant.unchecked_steps = _steps_outside_edit(plan, variant, change.catalog)
    if rehearsal.outcome.succeeded and isinstance(change, Restoring) and change.had_senseless_calendar:
        # It is asked for the old bytes, right or wrong.
        variant.effects.insert(0, "gives back a calendar that makes no sense")
        return ""
    if rehearsal.problem and isinstance(change, ProgramChange) and change.source.names is not None:
        # Run by itself, the user's program fails with its own numbers and names.
        own_plan = replace(plan_request(change.source.payload), start_us=None, expiry_us=None)
        own = await rehearse_plan(
            own_plan, clone, names=change.source.names, at_us=setting.now_us, zone=setting.zone
        )
        return own.problem or rehearsal.problem
    return rehearsal.problem


def _without_passwords(text: str, plan: Plan) -> str:
    """Remove the parameters of a manufacturer's procedures from a text that quotes a plan's steps."""
    for step in plan.steps:
        text = text.replace(str(step), name_step(step))
    return text


def _plan_for_clone(request: pb.C1219Req, configuration: Configuration) -> Plan:
    """Decode a request, less its checks of the serial number. A clone has a serial number of its own."""
    steps = plan_request(request.SerializeToString()).steps
    for_clone = pb.C1219Req()
    for_clone.CopyFrom(request)
    for index, step in reversed(list(enumerate(steps))):
        if not isinstance(step, ReadStep) or not step.compatibility:
            continue
        if any(map(is_in_serial, places_of(step, configuration))):
            del for_clone.operations[index]
    return plan_request(for_clone.SerializeToString())


def _steps_outside_edit(plan: Plan, variant: Variant, catalog: LayoutCatalog) -> list[str]:
    """Name the steps that change the meter beyond the variant's edit, which is all that a rollback undoes."""
    configuration = variant.configuration
    edited = variant.edit.masks.keys()
    whole_tables = set() if configuration.takes_offsets else variant.edit.lengths().keys()
    steps = []
    for _, step in changing_steps(plan.steps):
        if isinstance(step, WriteStep | SetBitsStep):
            places = places_of(step, configuration)
            if step.table in whole_tables or (places and places <= edited):
                continue
        declared = catalog.procedures.get(step.procedure) if isinstance(step, CallStep) else None
        name = name_step(step)
        steps.append(name if declared is None else f"{name} ({declared.title.lower()})")
    return list(dict.fromkeys(steps))
