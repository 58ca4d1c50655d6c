"""What a program would do to a meter of some profile, and what a power cut would leave of that."""

from collections import Counter
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import pairwise
from typing import Any, NotRequired, TypedDict

from emcm.client.settings import ClientSettings
from emcm.client.snapshot import TableSnapshot
from emcm.kernel.clock import MINUTE, SECOND, system_time_us
from emcm.models.profile import Profile
from emcm.models.setup import setup_for
from emcm.program.direct import DirectRun, Outcome
from emcm.program.masking import to_masked_plain
from emcm.program.misfit import find_misfit
from emcm.program.named_fields import NamedFields
from emcm.program.plan import Plan
from emcm.program.steps import PatchStep, SetBitsStep, WriteStep
from emcm.protocols.c1219.config import PROFILE_DATA
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.pb import program_pb2 as pb
from emcm.workbench.diff import CLOCK_PATHS, LOGS, Difference, DifferenceJson, differences
from emcm.workbench.rehearsal_meter import RehearsalMeter

# Setting a clock drops the fraction of a second, and the line takes a little more.
_CLOCK_SLACK_US = 2 * SECOND
_HISTORY = (*LOGS, *PROFILE_DATA)
_MOST_SHOWN = 5
_NO_RETRY = pb.PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED


class CutJson(TypedDict):
    after: int
    operation: str
    repaired: bool
    result: str
    damage: list[DifferenceJson]


class RehearsalJson(TypedDict):
    """A `Rehearsal` as `program rehearse --json` prints it."""

    result: str
    response: dict[str, Any]  # the protobuf message, by its own field names
    changes: list[DifferenceJson]
    failure: NotRequired[str]
    cuts: NotRequired[list[CutJson]]


@dataclass(frozen=True, slots=True)
class Cut:
    """A power cut after one operation of the first attempt, and how the program ended after it."""

    index: int
    operation: str
    outcome: Outcome
    # From what the program should have left, to what it did.
    damage: list[Difference]
    repaired: bool

    def as_json(self) -> CutJson:
        return {
            "after": self.index,
            "operation": self.operation,
            "repaired": self.repaired,
            "result": self.outcome.result,
            "damage": [each.as_json() for each in self.damage],
        }


@dataclass(frozen=True, slots=True)
class Rehearsal:
    """A program's outcome on a new meter, what it changed, and what each power cut left."""

    outcome: Outcome
    changes: list[Difference]
    # None unless they were asked for.
    cuts: list[Cut] | None = None
    # What else follows from the program, like "resets demand". Harm comes first.
    effects: list[str] = field(default_factory=list)
    # Why the run with no cut is not acceptable. Empty if it is.
    problem: str = ""

    @property
    def passed(self) -> bool:
        return not self.problem and all(cut.repaired for cut in self.cuts or ())

    def as_json(self) -> RehearsalJson:
        found: RehearsalJson = {
            "result": self.outcome.result,
            "response": to_masked_plain(self.outcome.response),
            "changes": [each.as_json() for each in self.changes],
        }
        if self.outcome.failure:
            found["failure"] = self.outcome.failure
        if self.cuts is not None:
            found["cuts"] = [cut.as_json() for cut in self.cuts]
        return found


def describe_rehearsal(found: Rehearsal) -> str:
    """Write a rehearsal as `fleetctl program rehearse` prints it."""
    outcome = found.outcome
    changes = found.changes
    lines = [f"{outcome.result}: {outcome.failure}" if outcome.failure else outcome.result, ""]
    lines += ["It changes", *(f"  {each}" for each in changes)] if changes else ["It changes nothing."]
    if found.cuts:
        lines += ["", "After a power cut that follows"]
    for cut in found.cuts or ():
        verdict = "repaired" if cut.repaired else f"NOT repaired ({cut.outcome.result})"
        lines.append(f"{cut.index:>3}. {cut.operation}: {verdict}")
        lines += [
            f"       {each.place} is {each.texts[1]}, not {each.texts[0]}"
            for each in cut.damage[:_MOST_SHOWN]
        ]
        if len(cut.damage) > _MOST_SHOWN:
            lines.append(f"       and {len(cut.damage) - _MOST_SHOWN:,} more")
    if any(cut.outcome.response.resultCode == _NO_RETRY for cut in found.cuts or ()):
        lines += ["", "An attempt that is cut counts, and the program has no other. Give it retries."]
    return "\n".join(lines)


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
    setup = _RehearsalSetup(
        plan, profile, max(system_time_us() if at_us is None else at_us, plan.start_us or 0), zone
    )
    subject, run = setup.new_run()
    if names is not None:
        mismatch = find_misfit(names, plan, subject.meter, setup.start_us)
        if mismatch is not None:
            raise names.refusal(*mismatch, f"a meter of {profile.name}")
    outcome = await subject.clock.run(run.finish())
    # Beside a twin that was left alone, what time itself changes drops out.
    end_us = _away_from_the_minute_us(subject.clock.now_us)
    changes = _without_clock_slack(differences(setup.new_run()[0].peek(end_us), subject.peek(end_us)))
    written = {step.table for step in plan.steps if isinstance(step, WriteStep | SetBitsStep)}
    others = Counter(each.table for each in changes if each.table not in written)
    effects = [f"changes {count} fields of {table_name(table)}" for table, count in others.items()]
    known = setup_for(profile).problems
    errors = [str(error) for table, error in subject.meter.setup.problems.items() if table not in known]
    problem = f"it leaves the meter with a configuration error: {'; '.join(errors)}" if errors else ""
    if not outcome.succeeded:
        problem = f"it ends in {outcome.result}: {outcome.failure}"
    if not cut_power:
        return Rehearsal(outcome, changes, None, effects, problem)
    cuts: list[Cut] = []
    while len(cuts) < len(plan.steps) and (cut := await setup.cut(len(cuts), outcome)):
        cuts.append(cut)
    return Rehearsal(outcome, changes, cuts, effects, problem)


@dataclass(frozen=True, slots=True)
class _RehearsalSetup:
    """Makes equal meters and runs, so that what happens to them can be compared."""

    plan: Plan
    profile: Profile
    start_us: int
    zone: tzinfo | None

    def new_run(self, plan: Plan | None = None) -> tuple[RehearsalMeter, DirectRun]:
        meter = RehearsalMeter(self.profile, self.start_us, self.zone)
        settings = ClientSettings(allow_writes=True, zone=self.zone or UTC)
        return meter, DirectRun(plan or self.plan, meter.line(), settings, clock=meter.clock)

    async def cut(self, index: int, uncut: Outcome) -> Cut | None:
        """Try a power cut after one operation. Returns None if the first attempt fails before it."""
        subject, run = self.new_run()
        if not await subject.clock.run(run.cut_after(index)):
            return None
        retry_us = subject.clock.now_us + self.plan.retry_delay_us
        history = run.history
        run.line = subject.line()
        outcome = await subject.clock.run(run.finish())
        # A repaired meter is as if the program had run once: either when it was due, or at the retry.
        early, early_run = self.new_run()
        await early.clock.run(early_run.finish())
        late, late_run = self.new_run(replace(self.plan, start_us=retry_us, expiry_us=None))
        late_run.history = history
        await late.clock.run(late_run.finish())
        end_us = _away_from_the_minute_us(max(meter.clock.now_us for meter in (subject, early, late)))
        found = subject.peek(end_us)
        damage = self._damage(early.peek(end_us), found)
        if damage:
            places = {each.place for each in self._damage(late.peek(end_us), found)}
            damage = [each for each in damage if each.place in places]
        repaired = outcome.result == uncut.result and not damage
        return Cut(index, str(self.plan.steps[index]), outcome, damage, repaired)

    def _damage(self, wanted: TableSnapshot, found: TableSnapshot) -> list[Difference]:
        """Return the differences that are damage. A retry always leaves later stamps and another history."""
        tables = {table: data for table, data in found.tables.items() if table not in _HISTORY}
        wanted = replace(
            wanted, tables={table: data for table, data in wanted.tables.items() if table not in _HISTORY}
        )
        for patch, write in pairwise(self.plan.steps):
            if isinstance(patch, PatchStep) and isinstance(write, WriteStep) and write.table in tables:
                start = (write.offset or 0) + patch.offset
                data = bytearray(tables[write.table])
                stamp = slice(start, start + patch.length)
                # Unless it was never written.
                if data[stamp] != self.profile.tables.get(write.table, b"")[stamp]:
                    data[stamp] = wanted.tables[write.table][stamp]
                tables[write.table] = bytes(data)
        return _without_clock_slack(differences(wanted, replace(found, tables=tables)))


def _away_from_the_minute_us(at_us: int) -> int:
    """Return the first time from `at_us` on that is not close to a whole minute.

    Intervals and tiers end on the minute, where a clock that is a moment out would change whole tables.
    """
    past_us = (at_us + _CLOCK_SLACK_US) % MINUTE
    return at_us + max(0, 2 * _CLOCK_SLACK_US - past_us)


def _without_clock_slack(found: list[Difference]) -> list[Difference]:
    """Drop the differences of the clock and its countdowns, if it is only a moment out."""
    clock = [each for each in found if each.is_under(CLOCK_PATHS)]
    gaps = [
        abs(each.after - each.before) for each in clock if {type(each.before), type(each.after)} == {datetime}
    ]
    if max(gaps, default=timedelta()) > timedelta(microseconds=_CLOCK_SLACK_US):
        return found
    return [each for each in found if each not in clock and not each.path.endswith(".TIME_REMAINING")]
