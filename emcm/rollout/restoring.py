"""The change of a rollback: giving the meters of one variant their old bytes back.

A variant holds every byte that its program overwrote, so meters with other old bytes were other variants.
A meter is restored only if each run of bytes that was written holds either the old bytes or the new ones.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from emcm.kernel.errors import InputError
from emcm.program.steps import ReadStep, SetBitsStep, Step, WriteStep
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.protocols.c1219.dependencies import Byte, bytes_deciding_field
from emcm.protocols.c1219.ids import MANUFACTURER, table_name
from emcm.protocols.c1219.paths import root
from emcm.rollout.change import Change, Proposal, TableReads, Verdict
from emcm.rollout.configuration import FORMATS, KIND_OF_METER, Configuration
from emcm.rollout.derive import Derivation
from emcm.rollout.edit import Edit, whole_bytes
from emcm.rollout.table_steps import bytes_used_by, edit_of, places_of
from emcm.rollout.target_change import TargetChange
from emcm.rollout.vendor_steps import CompiledSteps


@dataclass(frozen=True, eq=False)
class Restoring:
    """Undoes an edit. It is a `Change`."""

    # The change that is being undone, with its variant's edit and configuration.
    undone: Change
    edit: Edit
    old: Configuration
    # The steps of the program that made the edit.
    steps: Sequence[Step]
    # Whether the rollout may have been cut short, within one run of bytes, on these meters.
    may_be_torn: bool

    @property
    def catalog(self) -> LayoutCatalog:
        return self.undone.catalog

    @property
    def reads(self) -> TableReads:
        return self.undone.reads

    @property
    def had_senseless_calendar(self) -> bool:
        return ids.CALENDAR in self.edit.lengths() and bool(self.old.calendar_problems())

    def bytes_used(self, configuration: Configuration) -> set[Byte]:
        used = self.edit.masks.keys() | self._layout_bytes()
        with suppress(InputError, LayoutError):  # `propose` will say why they don't fit
            for steps in self._vendor_steps(configuration):
                used |= steps.rests_on | bytes_used_by(steps.steps, configuration)
        return used

    def propose(self, configuration: Configuration) -> Proposal:
        if not configuration.is_same_model(self.old):
            return Proposal(
                Verdict.BLOCKED, f"it is another model than the {self.old.model} that was changed"
            )
        undoing = self.edit.undoing(self.old, every_run=self.may_be_torn)
        layout_bytes = self._layout_bytes()
        if not configuration.agrees_with(self.old, layout_bytes):
            return Proposal(Verdict.BLOCKED, "its firmware or the layout of its tables has changed since")
        for run in undoing.runs():
            table, start = run[0]
            if table not in configuration.tables:
                return Proposal(Verdict.BLOCKED, configuration.why_missing(table))
            if not self._holds_old_or_new(configuration, undoing, run):
                place = f"{table_name(table)} from offset {start}"
                return Proposal(Verdict.BLOCKED, f"it holds neither the old nor the new bytes, in {place}")
        if not undoing.missing_from(configuration):
            return Proposal(Verdict.UP_TO_DATE, edit=undoing)
        before, after = self._vendor_steps(configuration)
        vendor_edit = edit_of([*before.steps, *after.steps], configuration)
        derivation = Derivation(
            undoing,
            configuration,
            self.catalog,
            whole_bytes(layout_bytes),
            before,
            after,
            requires_old_bytes=True,
            written_last=vendor_edit.masks.keys() & undoing.wanted.keys(),
        )
        return Proposal(Verdict.TO_CHANGE, edit=undoing, request=derivation.request())

    def _holds_old_or_new(self, configuration: Configuration, undoing: Edit, run: list[Byte]) -> bool:
        if configuration.byte(run[-1]) is None:
            return False
        checkable = [place for place in run if place in self.edit.wanted]
        unlike_old = undoing.missing_from(configuration).intersection(checkable)
        if not self.may_be_torn:
            return not unlike_old or self.edit.missing_from(configuration).isdisjoint(checkable)
        unlike_both = unlike_old & self.edit.missing_from(configuration)
        return not unlike_both or unlike_both <= self._left_by_some_write(configuration)

    def _left_by_some_write(self, configuration: Configuration) -> set[Byte]:
        """Return the places that hold what the program had put there at any point. It may write one twice."""
        places: set[Byte] = set()
        for count, step in enumerate(self.steps, 1):
            if isinstance(step, WriteStep | SetBitsStep):
                so_far = edit_of(self.steps[:count], self.old)
                places |= so_far.masks.keys() - so_far.missing_from(configuration)
        return places

    def _layout_bytes(self) -> set[Byte]:
        """Return the bytes that give the old bytes their meaning, less those that the edit itself changed."""
        layouts = self.old.layouts(self.catalog)
        deciding = set(FORMATS)
        for table in self.edit.lengths():
            if table & MANUFACTURER:
                deciding |= KIND_OF_METER
            with suppress(LayoutError):
                for last_field in list(root(layouts, table).parts())[-1:]:
                    deciding |= bytes_deciding_field(layouts, table, last_field)
        return deciding - self.edit.masks.keys()

    def _vendor_steps(self, configuration: Configuration) -> tuple[CompiledSteps, CompiledSteps]:
        """Return a target's `before` and `after`. The vendor wants them around these writes too."""
        if not isinstance(self.undone, TargetChange):
            return CompiledSteps(), CompiledSteps()
        layouts = configuration.layouts(self.catalog)
        target = self.undone.target
        before, after = (steps.compile(layouts) for steps in (target.before, target.after))
        return self._without_checks_of_edit(before), self._without_checks_of_edit(after)

    def _without_checks_of_edit(self, compiled: CompiledSteps) -> CompiledSteps:
        """Leave out the steps that check what the edit changed. They are true only on the way there."""
        edited = self.edit.masks.keys()
        kept = [
            index
            for index, step in enumerate(compiled.steps)
            if not isinstance(step, ReadStep) or edited.isdisjoint(places_of(step, self.old))
        ]
        operations = tuple(compiled.operations[index] for index in kept)
        return CompiledSteps(operations, tuple(compiled.steps[index] for index in kept), compiled.rests_on)


@dataclass(frozen=True, eq=False)
class BlockingChange:
    """Blocks every meter that it is asked about. It is a `Change`."""

    catalog: LayoutCatalog
    reason: str

    @property
    def reads(self) -> TableReads:
        return {}

    def bytes_used(self, configuration: Configuration) -> set[Byte]:
        return set()

    def propose(self, configuration: Configuration) -> Proposal:
        return Proposal(Verdict.BLOCKED, self.reason)
