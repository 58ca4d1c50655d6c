"""The verdict on a meter that was sent its program. It rests on what was read back, not on the result code.

| Verdict     | What was read back shows                                             |
| ----------- | -------------------------------------------------------------------- |
| `done`      | all of the change                                                    |
| `untouched` | none of it                                                           |
| `partial`   | some of it                                                           |
| `unknown`   | nothing: the meter could not be read, or another one is in its place |

A program that writes nothing that can be read back has only its answer to go by.
"""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

from emcm.controller.stored import SUCCESS
from emcm.program.plan import plan_request
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.protocols.c1219.ids import table_name
from emcm.rollout.change import Verdict
from emcm.rollout.comparing import compare
from emcm.rollout.configuration import Configuration, format_serial
from emcm.rollout.edit import Edit, held_bits
from emcm.rollout.reading import MeterTables
from emcm.rollout.stored import MeterRecord
from emcm.rollout.table_steps import edit_of
from emcm.rollout.variants import Variant


class Judgement(NamedTuple):
    """What reading a meter back shows."""

    verdict: Verdict
    reason: str = ""
    # The variant's configuration, with what the meter holds in the places that the edit touches.
    after: Configuration | None = None
    # The fields or tables that a `partial` meter lacks the change to.
    lacking: str = ""


class VariantJudge:
    """Judges the meters of one variant. Most of them give the same bytes, which are looked at once."""

    def __init__(self, variant: Variant, catalog: LayoutCatalog) -> None:
        self._catalog = catalog
        self._variant = variant
        self._lengths = variant.edit.lengths()
        self._judgements: dict[tuple[Configuration, bool], Judgement] = {}

    def tables_to_read(self, _known: Configuration) -> dict[int, int]:
        return self._lengths

    def judge(self, meter: MeterRecord, reading: MeterTables | str) -> Judgement:
        """Judge a meter by what was read back, or by why that failed."""
        if isinstance(reading, str):
            return Judgement(Verdict.UNKNOWN, f"it could not be read back: {reading}")
        if reading.serial != meter.serial or not reading.configuration.is_same_model(
            self._variant.configuration
        ):
            return self._on_another_meter(meter, format_serial(reading.serial))
        key = reading.configuration, bool(meter.may_have_written)
        if key not in self._judgements:
            self._judgements[key] = self._look_at(*key)
        judgement = self._judgements[key]
        return judgement._replace(reason=self._reason(meter, judgement))

    def judge_by_answer(self, meter: MeterRecord) -> Judgement:
        """Judge a meter whose program wrote nothing that can be read back."""
        if meter.outcome == SUCCESS:
            return Judgement(Verdict.DONE)
        if not meter.may_have_written:
            return Judgement(Verdict.UNTOUCHED, meter.failure)
        return Judgement(Verdict.UNKNOWN, f"{meter.failure}; no read can show how much of the program ran")

    def _on_another_meter(self, meter: MeterRecord, serial: str) -> Judgement:
        reason = f"another meter is in its place: {serial}"
        if not meter.may_have_written:
            return Judgement(Verdict.UNKNOWN, reason)
        # It is kept for a later check, which may find the first meter back.
        meter.failure = f"the meter {serial} may have been written in its place, and no rollback reaches it"
        return Judgement(Verdict.UNKNOWN, f"{reason}; either of them may have been written")

    def _name_differences(self, first: Configuration, second: Configuration) -> str:
        """Name the fields in which two configurations differ. A table stands for several of its fields."""
        paths: defaultdict[int, set[str]] = defaultdict(set)
        for difference in compare(first, second, self._catalog):
            paths[difference.table].add(difference.path)
        return ", ".join(
            min(found) if len(found) == 1 else table_name(table) for table, found in paths.items()
        )

    def _look_at(self, found: Configuration, may_have_written: bool) -> Judgement:
        before = self._variant.configuration
        edit = self._variant.edit
        for table, length in self._lengths.items():
            if table in found.refused:
                return Judgement(Verdict.UNKNOWN, f"it could not be read back: {found.why_missing(table)}")
            if found.byte((table, length - 1)) is None:
                return Judgement(Verdict.UNKNOWN, "a table has become shorter since the audit")
        after = Edit(held_bits(found, edit.masks)).applied_to(before)
        if not edit.missing_from(found):
            return Judgement(Verdict.DONE, after=after)
        if may_have_written:
            has_some = after != before
        else:
            # Whatever differs is somebody else's doing. It counts only where it completes a table's change.
            tables_to_change = {table for table, _ in edit.missing_from(before)}
            has_some = bool(tables_to_change - {table for table, _ in edit.missing_from(found)})
        if has_some:
            lacking = self._name_differences(after, edit.applied_to(after))
            return Judgement(Verdict.PARTIAL, after=after, lacking=lacking)
        if after == before:
            return Judgement(Verdict.UNTOUCHED, after=after)
        changed = self._name_differences(before, after)
        return Judgement(
            Verdict.UNTOUCHED, f"it was not written, as {changed} has changed since the audit", after
        )

    def _reason(self, meter: MeterRecord, judgement: Judgement) -> str:
        """Say what the user should know beside a verdict."""
        cause = meter.failure or "its program succeeded, but the meter does not hold the change"
        if judgement.verdict == Verdict.PARTIAL:
            names_the_same_field = cause.startswith(f"{judgement.lacking}: ")
            return cause if names_the_same_field else f"it lacks the change to {judgement.lacking}; {cause}"
        if judgement.verdict != Verdict.DONE:
            return judgement.reason or cause
        if meter.outcome == SUCCESS:
            return ""
        assert judgement.after is not None
        if self._all_writes.missing_from(judgement.after):
            lacking = self._name_differences(judgement.after, self._all_writes.applied_to(judgement.after))
            return f"it holds the target, but not what its steps write to {lacking}; {meter.failure}"
        if self._variant.unchecked_steps:
            steps = ", ".join(self._variant.unchecked_steps)
            return f"its tables are right, but it is not known that this ran: {steps}; {meter.failure}"
        return ""

    @cached_property
    def _all_writes(self) -> Edit:
        """What the whole program leaves behind, with the writes of a target's `before` and `after`."""
        return edit_of(plan_request(self._variant.program).steps, self._variant.configuration)
