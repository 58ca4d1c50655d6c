"""What a power cut after each operation of a program would leave in a meter.

A meter is *repaired* if it ends as if the program had run once: either when it was due, or at the time of the
retry. Those two runs are the *early* and the *late* reference. A field that is as in neither is *damage*.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TypedDict

from emcm.client.snapshot import TableSnapshot
from emcm.program.direct import Outcome
from emcm.program.history import AttemptHistory
from emcm.program.repeating import harm_of_repeating
from emcm.program.steps import PatchStep, WriteStep
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.ids import procedure_name, table_name
from emcm.workbench.diff import LOGS, Difference, DifferenceJson, differences
from emcm.workbench.effects import Harm, SideEffect, is_emulated
from emcm.workbench.rehearsal_meter import RehearsalMeter
from emcm.workbench.trial import Trial, new_run, time_to_compare_us, without_clock_slack

# A retry always leaves other entries in these.
_HISTORY = (*LOGS, *ids.PROFILE_DATA)
_BILLING_TABLES = range(ids.REGISTERS, ids.SELF_READS + 1)
_REMOTE_RESET = 9


class CutJson(TypedDict):
    after: int
    operation: str
    repaired: bool
    result: str
    damage: list[DifferenceJson]
    effects: list[str]


@dataclass(frozen=True, slots=True)
class Cut:
    """A power cut after one operation of the first attempt, and how the program ended after it."""

    index: int
    operation: str
    outcome: Outcome
    # From what the program should have left, to what it did.
    damage: list[Difference]
    repaired: bool
    # What follows from the program only because of this cut.
    effects: list[SideEffect] = field(default_factory=list)

    def as_json(self) -> CutJson:
        return {
            "after": self.index,
            "operation": self.operation,
            "repaired": self.repaired,
            "result": self.outcome.result,
            "damage": [each.as_json() for each in self.damage],
            "effects": [each.phrase for each in self.effects],
        }


async def try_cuts(uncut: Trial) -> list[Cut]:
    """Run the program again for each operation that its first attempt gets past, with a cut after it."""
    cuts = []
    for index in range(len(uncut.plan.steps)):
        cut = await _try_cut(uncut, index)
        if cut is None:
            break
        cuts.append(cut)
    return cuts


async def _try_cut(uncut: Trial, index: int) -> Cut | None:
    """Try a power cut after one operation. Returns None if the first attempt fails before it."""
    plan = uncut.plan
    subject = uncut.before.copy()
    run = new_run(plan, subject, uncut.zone)
    if not await subject.clock.run(run.cut_after(index)):
        return None
    retry_us = subject.clock.now_us + plan.retry_delay_us
    history = run.history
    run.line = subject.line()
    outcome = await subject.clock.run(run.finish())

    damage = await _find_damage(uncut, subject, retry_us, history)
    ends_alike = outcome.result == uncut.outcome.result
    effects = _repeated_procedures(uncut, subject, damage)
    summed_up = {each.place for effect in effects for each in effect.explains}
    other_damage = [each for each in damage if each.place not in summed_up]
    if other_damage and ends_alike:
        tables = ", ".join(dict.fromkeys(table_name(each.table) for each in other_damage))
        effects.append(SideEffect(f"leaves other values in {tables} after a cut", Harm.AFTER_A_CUT))
    elif other_damage and _has_changed(uncut.before.copy(), subject):
        reason = "it has no retries" if plan.attempts == 1 else f"it then ends in {outcome.result}"
        effects.append(SideEffect(f"is left half programmed by a cut, as {reason}", Harm.AFTER_A_CUT))
    return Cut(index, str(plan.steps[index]), outcome, damage, ends_alike and not damage, effects)


async def _find_damage(
    uncut: Trial, subject: RehearsalMeter, retry_us: int, history: AttemptHistory
) -> list[Difference]:
    """Return the fields of a meter that are as in neither reference, with the early one's values.

    Most cuts leave the very state of one of them, and then no table has to be worked out.
    """
    early = uncut.after.copy()
    if subject.has_same_state(early, max(subject.clock.now_us, early.clock.now_us)):
        return []
    late = uncut.before.copy()
    late_run = new_run(replace(uncut.plan, start_us=retry_us, expiry_us=None), late, uncut.zone)
    late_run.history = history
    await late.clock.run(late_run.finish())
    end_us = time_to_compare_us(subject, early, late)
    subject = subject.copy()
    if subject.has_same_state(late, end_us):
        return []
    found = subject.peek(end_us, _HISTORY)
    damage = _differences_but_for_stamps(uncut, early.peek(end_us, _HISTORY), found)
    if not damage:
        return []
    unlike_late = {
        each.place for each in _differences_but_for_stamps(uncut, late.peek(end_us, _HISTORY), found)
    }
    return [each for each in damage if each.place in unlike_late]


def _differences_but_for_stamps(
    uncut: Trial, wanted: TableSnapshot, found: TableSnapshot
) -> list[Difference]:
    """Compare two meters, but for the times that the program stamps: a retry always leaves later ones."""
    new_tables = uncut.before.meter.profile.tables
    tables = dict(found.tables)
    for patch, write in pairwise(uncut.plan.steps):
        if isinstance(patch, PatchStep) and isinstance(write, WriteStep) and write.table in tables:
            start = (write.offset or 0) + patch.offset
            data = bytearray(tables[write.table])
            stamp = slice(start, start + patch.length)
            was_written = data[stamp] != new_tables.get(write.table, b"")[stamp]
            if was_written:
                data[stamp] = wanted.tables[write.table][stamp]
            tables[write.table] = bytes(data)
    return without_clock_slack(differences(wanted, replace(found, tables=tables)))


def _has_changed(twin: RehearsalMeter, subject: RehearsalMeter) -> bool:
    """Whether a meter differs from its twin that was left alone."""
    if not (subject.writes or subject.calls):
        return False
    end_us = time_to_compare_us(subject)
    return subject.peek(end_us, _HISTORY).tables != twin.peek(end_us, _HISTORY).tables


def _repeated_procedures(uncut: Trial, subject: RehearsalMeter, damage: list[Difference]) -> list[SideEffect]:
    """Say what harm came, or may have come, of the procedures that the meter ran again because of a cut."""
    once = Counter(uncut.after.calls)
    repeated = [call for call in Counter(subject.calls) - once if call in once]
    effects = []
    for procedure, parameters in repeated:
        explained: list[Difference] = []
        if not is_emulated(procedure, subject.meter.profile):
            effects.append(SideEffect(f"calls {procedure_name(procedure)} twice after a cut", Harm.UNKNOWN))
            continue
        if procedure == _REMOTE_RESET:
            explained = [each for each in damage if each.table in _BILLING_TABLES]
        if harm := harm_of_repeating(procedure, parameters):
            effects.append(SideEffect(f"{harm} after a cut", Harm.AFTER_A_CUT, explained))
    return effects
