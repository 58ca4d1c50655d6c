"""The verdict on a user's own program: whether it can succeed at all, and what it did to the meters."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from emcm.controller.reports import FailureCause, MemberResult, group_failures
from emcm.controller.stored import DOUBTFUL, FLUSHED, SUCCESS
from emcm.fleet.file import FIRST_ID
from emcm.kernel.errors import InputError
from emcm.kernel.notation import list_endpoints
from emcm.models.profile_file import shipped_profiles
from emcm.protocols.pb import program_pb2 as pb
from emcm.scenario.checkers.verdicts import DONE, PARTIAL, UNTOUCHED, MemberVerdict, overall_verdict
from emcm.scenario.play import play
from emcm.scenario.soak.draft import Data, ScenarioDraft
from emcm.scenario.soak.drawing import SoakOptions
from emcm.scenario.soak.own_inputs import OwnProgram

REPEATED = "repeated"
METER_COUNTS = (DONE, UNTOUCHED, PARTIAL, REPEATED)

_LEFT_ALONE = pb.ResultCode.Name(pb.PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE)
# These say nothing of the program. If the radio is too slow for the campaign, the closing read displaces it.
_INCONCLUSIVE = (None, *DOUBTFUL, FLUSHED, pb.ResultCode.Name(pb.PROGRAM_SEQUENCE_ABORTED))
_TRIAL = "trial"
_CAUSES_SHOWN = 3
_ENDPOINTS_SHOWN = 3


@dataclass(frozen=True, slots=True)
class Tally:
    """What came of the user's programs: an outcome for each request, and a verdict for each meter."""

    outcomes: Counter[str] = field(default_factory=Counter)
    meters: Counter[str] = field(default_factory=Counter)


def tally_seed(draft: ScenarioDraft, verdicts: Iterable[MemberVerdict]) -> Tally:
    """Count one seed. A meter counts once for each program that it was sent, however often."""
    program_of = {step["as"]: step["send"] for step in draft.steps if "send" in step}
    tally = Tally()
    by_meter: dict[tuple[str, int], list[MemberVerdict]] = {}
    for member in verdicts:
        if member.campaign in program_of:
            tally.outcomes[member.result.outcome or member.result.state] += 1
            by_meter.setdefault((program_of[member.campaign], member.result.address), []).append(member)
    for members in by_meter.values():
        tally.meters[overall_verdict({member.verdict for member in members})] += 1
        tally.meters[REPEATED] += any(member.is_repeated for member in members)
    return tally


@dataclass(frozen=True, slots=True)
class FaultFreeResult:
    """How a program went with no faults."""

    program: str
    # Why it can't succeed, if it succeeded on no meter.
    failure: str | None = None
    # What else the user should know, which does not fail the soak.
    warning: str | None = None
    # If the fleets are drawn: the shipped profiles on which it succeeded.
    profiles: tuple[str, ...] = ()


def try_without_faults(program: OwnProgram, options: SoakOptions) -> FaultFreeResult:
    """Send a program to the user's fleet, or else to a meter of each shipped profile, with no faults."""
    name = program.source.name
    results = _play_in_turn([program], options)
    others = [other for other in options.programs if other is not program]
    if others and not _successes(results):
        # It may be meant to follow another of the user's programs.
        after_others = _play_in_turn([*others, program], options)
        if _successes(after_others):
            results = after_others

    successes = _successes(results)
    if not successes and (not results or any(result.outcome in _INCONCLUSIVE for result in results)):
        return FaultFreeResult(
            name, warning=f"{name}: it is unknown whether it can succeed, as its trial gave no answer"
        )
    # A meter that `require` leaves alone is one that the program is not meant for.
    causes = group_failures(result for result in results if result.outcome != _LEFT_ALONE)
    if not successes:
        return FaultFreeResult(name, failure=_describe_no_success(program, options, causes, results))
    if options.fleet is None:
        return FaultFreeResult(name, profiles=tuple(_profile_at(address) for address in successes))
    if causes:
        failed = sum(len(cause.addresses) for cause in causes)
        head = f"{name} fails on {failed:,} of {len(results):,} meters even with no faults"
        return FaultFreeResult(name, warning=_with_causes(head, program, options, causes))
    return FaultFreeResult(name)


def favouring_profiles(options: SoakOptions, trials: Iterable[FaultFreeResult]) -> SoakOptions:
    """Return options whose drawn fleets each have a model that one of the programs is meant for."""
    profiles = {profile for trial in trials for profile in trial.profiles}
    return replace(options, profiles=tuple(sorted(profiles)))


def _play_in_turn(programs: Sequence[OwnProgram], options: SoakOptions) -> list[MemberResult]:
    """Send each program to every meter, and return the results of the last."""
    *earlier, last = programs
    try:
        # Sent from its file, it has the names of its fields, and a failure can use them.
        return _play_trial(earlier, {"send": str(Path(last.source.name).resolve())}, options)
    except InputError:
        # A shipped profile has those fields elsewhere. The seeds send just the bytes.
        return _play_trial(earlier, last.send_keys, options)


def _play_trial(earlier: Sequence[OwnProgram], send_keys: Data, options: SoakOptions) -> list[MemberResult]:
    """Run the `earlier` programs to their ends, and return the results of the step that has `send_keys`."""
    fleet = dict(options.fleet or _every_shipped_profile())
    if options.metering:
        fleet["metering"] = True
    steps: list[Data] = [{"wait": "2s"}]
    for program in earlier:
        steps += [program.send_keys, {"expect": SUCCESS, "at_least": 0}]
    # The healing that follows the last step ends the radio's own loss too.
    steps.append(send_keys | {"as": _TRIAL, "on_busy": "replace"})
    scenario = ScenarioDraft(_TRIAL, fleet, steps).scenario("the trial with no faults")
    return [
        member.result for member in play(scenario, with_verdicts=True).verdicts if member.campaign == _TRIAL
    ]


def _every_shipped_profile() -> Data:
    entries = [
        {"first_id": FIRST_ID + index, "count": 1, "meter": {"profile": profile}}
        for index, profile in enumerate(shipped_profiles())
    ]
    return {"endpoints": entries}


def _profile_at(address: int) -> str:
    """Return the profile that an endpoint has in the fleet of every shipped profile."""
    return shipped_profiles()[address - FIRST_ID]


def _successes(results: Iterable[MemberResult]) -> list[int]:
    return [result.address for result in results if result.outcome == SUCCESS]


def _describe_no_success(
    program: OwnProgram, options: SoakOptions, causes: Sequence[FailureCause], results: Sequence[MemberResult]
) -> str:
    """Say why a program succeeded on no meter. `causes` are those of the meters that it is meant for."""
    head = f"{program.source.name} can't succeed, even with no faults"
    if causes:
        return _with_causes(head, program, options, causes)
    head += ": its `require` leaves every meter alone"
    if options.fleet is None:
        head += "; give its fleet with -f"
    return _with_causes(head, program, options, group_failures(results))


def _with_causes(head: str, program: OwnProgram, options: SoakOptions, causes: Sequence[FailureCause]) -> str:
    """Add a line for each of the commonest causes, with its place in the program's file and its meters."""
    source = program.source
    lines = [head]
    for cause in causes[:_CAUSES_SHOWN]:
        line = None if cause.failure.index is None else source.line(cause.failure.index)
        place = f"{source.name}:{line}: " if line else ""
        if options.fleet is None:
            meters = ", ".join(map(_profile_at, cause.addresses))
        else:
            meters = list_endpoints(cause.addresses, _ENDPOINTS_SHOWN)
        lines.append(f"  {place}{cause.failure} (on {meters})")
    if len(causes) > _CAUSES_SHOWN:
        lines.append(f"  and other causes: {len(causes) - _CAUSES_SHOWN:,}")
    return "\n".join(lines)
