"""Holding one meter's part in one rollout against what really happened to that meter.

A verdict is true as of the read that it rests on. Others may write to the meter too, so the rules are:

| Verdict                  | Is true if, at that time                                                     |
| ------------------------ | ---------------------------------------------------------------------------- |
| `left_alone`             | the change is not meant for the meter                                        |
| `up_to_date`, `done`     | the meter holds all of the change                                            |
| `blocked`                | the change does not fit it, or has a cause that the model can't judge        |
| `to_change`, `untouched` | it lacks the change, and holds nothing new that this rollout wrote           |
| `partial`                | it lacks the change, and no longer holds what it held when it was audited    |

`unknown` claims nothing. After any other verdict, the rollout must write no more to the meter.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from emcm.kernel.clock import SECOND
from emcm.protocols.c1219.config import MANUFACTURER_ID
from emcm.protocols.c1219.ids import table_name
from emcm.rollout.change import Verdict
from emcm.rollout.stored import MeterRecord, RolloutRecord
from emcm.rollout.target_change import TargetChange
from emcm.scenario.rollouts.history import MeterHistory, MeterState, RecordedWrite, Tables
from emcm.scenario.rollouts.model import Masks, Place, Wanted, differing_places, wanted_by, wanted_by_rollback

# An endpoint gives the time of a read in whole seconds, by its own clock.
_SLACK_US = SECOND
# The words of a reason to block a meter that its tables can't show.
_CAUSES_OUTSIDE_METER = ("rehearsal", "expiry")
_NEVER_WRITTEN = (Verdict.UP_TO_DATE, Verdict.LEFT_ALONE, Verdict.BLOCKED, Verdict.TO_CHANGE)


@dataclass(eq=False)
class MeterTruth:
    """One meter in one rollout. Each method that starts with `find` names what is wrong, or returns None."""

    record: RolloutRecord
    meter: MeterRecord
    history: MeterHistory
    # What this rollout's programs wrote on this endpoint's line.
    writes: Sequence[RecordedWrite]
    # For a rollback: the same endpoint in the rollout that it undoes.
    undone: "MeterTruth | None"
    # Whether its program was a multicast, which can't require a serial number.
    shares_program: bool

    # The old bytes

    def find_wrong_snapshot(self) -> str | None:
        """Check that the old bytes which were stored are bytes that this very meter has held."""
        if self.meter.before is None:
            return None
        states = self._states_since_start
        if not states:
            return "the serial number that was stored is that of no meter in this socket"
        for table, data in self._snapshot.items():
            if table in states[0].tables and not any(each.tables[table].startswith(data) for each in states):
                return f"the old bytes that were stored of {table_name(table)} were never this meter's"
        return None

    @cached_property
    def old(self) -> Tables:
        """The meter's tables as its audit found them. Use it only if `find_wrong_snapshot` finds nothing."""
        states = self._states_since_start
        tables = dict(states[-1].tables)
        for table in tables.keys() & self._snapshot.keys():
            versions = (state.tables[table] for state in states)
            tables[table] = next(data for data in versions if data.startswith(self._snapshot[table]))
        return tables

    @cached_property
    def wanted(self) -> Wanted:
        """What the change wants of the meter, as its audit found it."""
        return self._wanted_of(self.old)

    @cached_property
    def _snapshot(self) -> Tables:
        assert self.meter.before is not None
        tables = self.record.snapshots[self.meter.before].tables
        return {table: data for table, data in tables.items() if table != MANUFACTURER_ID}

    @cached_property
    def _states_since_start(self) -> list[MeterState]:
        end_us = self.writes[0].at_us - 1 if self.writes else self.history.states[-1].since_us
        start_us = self.record.rollout.started_us
        return self.history.states_between(start_us, max(start_us, end_us), self.meter.serial)

    def _wanted_of(self, tables: Tables) -> Wanted:
        if self.undone is None:
            assert self.record.request.change is not None
            return wanted_by(self.record.request.change, tables)
        if self.undone.meter.before is None or self.undone.meter.serial != self.meter.serial:
            return Wanted(dict(tables), fits=False)
        return wanted_by_rollback(self.undone.wanted, self.undone.old, self.undone.bits_written)

    # The writes

    def find_forbidden_write(self) -> str | None:
        """Check that the meter was to be written, and was not written after its verdict."""
        if not self.writes:
            return None
        meter = self.meter
        written = f"{table_name(self.writes[-1].table)} was written"
        if meter.verdict in _NEVER_WRITTEN:
            return f"it is {meter.verdict}, but {written}"
        if meter.before is None or meter.campaign is None:
            return f"it is said to have been sent nothing, but {written}"
        if not (self.wanted.is_meant and self.wanted.fits):
            return f"the change is not for this meter, but {written}"
        if meter.verdict != Verdict.UNKNOWN and self.writes[-1].at_us > (meter.read_us or 0) + _SLACK_US:
            return f"it is {meter.verdict}, but {written} after the read that this rests on"
        return None

    def find_foreign_bytes(self) -> str | None:
        """Check that each write went to the right meter, and altered only what the change may."""
        serials_written = set()
        for write in self.writes:
            serial = write.before.serial
            if serial != self.meter.serial and not self.shares_program:
                return f"{table_name(write.table)} was written in another meter than the one that was read"
            is_first = serial not in serials_written
            serials_written.add(serial)
            if is_first and (places := self._changed_since_audit(write.session_start.tables, self._replaced)):
                return f"it was written, though {_name(min(places))} had changed since its audit"
            if problem := self._find_wrong_byte(write):
                return problem
        return None

    @property
    def _replaced(self) -> Masks:
        """The bits that the change has to replace."""
        wanted = self.wanted
        return {place: wanted.required[place] for place in self._lacking(self.old)}

    def _find_wrong_byte(self, write: RecordedWrite) -> str | None:
        """Check that a write keeps within the change, and in a rollback goes from new bytes to old ones."""
        wanted = self.wanted
        for place, bits in _bits_changed_by(write):
            if place in wanted.vendor_places:
                continue
            if bits & ~wanted.writable.get(place, 0):
                return f"{_name(place)} was altered, which is outside the change"
            if self.undone is None:
                continue
            masks = {place: bits}
            if differing_places(write.after.tables, wanted.tables, masks):
                return f"{_name(place)} was given a byte that this meter did not have before"
            new = self.undone.wanted
            is_new = not differing_places(write.before.tables, new.tables, masks) - new.unchecked
            if not is_new and differing_places(write.before.tables, self.undone.tables_left, masks):
                return f"{_name(place)} was rolled back, though it held neither the old nor the new byte"
        return None

    # The verdict

    def find_false_verdict(self) -> str | None:
        """Check the verdict against each state that the meter had at about the time of its read."""
        meter = self.meter
        if meter.verdict == Verdict.UNKNOWN:
            return None
        if self.undone is not None and meter.verdict == Verdict.LEFT_ALONE:
            was_written = any(write.at_us < self.record.rollout.started_us for write in self.undone.writes)
            return "it is left_alone, but the rollout that is undone wrote to it" if was_written else None
        if meter.read_us is None or meter.before is None:
            return f"it is {meter.verdict}, but it was never read"
        if meter.campaign is not None and not self.wanted.required and self.undone is None:
            return self._find_false_answer()
        # However near the read they were, it has to have seen all of the rollout's own writes.
        start_us = max([meter.read_us - _SLACK_US, *(write.at_us for write in self.writes)])
        states = self.history.states_between(start_us, meter.read_us + _SLACK_US, meter.serial)
        objections = [self._objection(state.tables) for state in states] or ["another meter was in its place"]
        return f"it is {meter.verdict}, but {objections[0]}" if all(objections) else None

    def _find_false_answer(self) -> str | None:
        """Check the verdict on a program that writes nothing that can be read back."""
        if self.meter.verdict == (Verdict.DONE if self.writes else Verdict.UNTOUCHED):
            return None
        return f"it is {self.meter.verdict}, but it took {len(self.writes)} writes"

    def _objection(self, tables: Tables) -> str | None:
        """Say why the verdict is not true of a meter with these tables."""
        verdict = self.meter.verdict
        wanted = self.wanted if self.meter.campaign is not None else self._wanted_of(tables)
        if verdict == Verdict.BLOCKED:
            return self._objection_to_blocked(wanted, tables)
        if verdict == Verdict.LEFT_ALONE:
            return "the change is meant for it" if wanted.is_meant else None
        if not wanted.is_meant:
            return "the change is not meant for it"
        if not wanted.fits:
            return "the change does not fit it"
        if verdict in (Verdict.DONE, Verdict.UP_TO_DATE):
            lacking = differing_places(wanted.tables, tables, wanted.required)
            return f"{_name(min(lacking))} is not as it should be" if lacking else None
        if wanted.required and wanted.is_all_in(tables):
            return "it holds all of the change"
        if verdict == Verdict.PARTIAL:
            return (
                None if self._changed_since_audit(tables, wanted.writable) else "it holds none of the change"
            )
        kept = self._changed_since_audit(tables, self.bits_written)
        return f"{_name(min(kept))} holds some of the change" if kept else None

    def _objection_to_blocked(self, wanted: Wanted, tables: Tables) -> str | None:
        assert self.meter.before is not None
        has_refused_tables = bool(self.record.snapshots[self.meter.before].refused)
        if has_refused_tables or not wanted.fits:
            return None
        if not wanted.is_meant:
            return "the change is not meant for it"
        if self._may_not_fit(wanted, tables):
            return None
        if wanted.required and wanted.is_all_in(tables):
            return "it holds all of the change"
        if any(cause in self.meter.reason for cause in _CAUSES_OUTSIDE_METER):
            return None
        return "the change fits it" if self.undone is None else "nobody else has changed it"

    def _may_not_fit(self, wanted: Wanted, tables: Tables) -> bool:
        """Whether there can be a cause to block the meter that the model does not look into."""
        change = self.record.request.change
        assert change is not None
        layouts = change.catalog.tables
        written = {table for table, _ in wanted.writable}
        dimensions = {each for table in written & layouts.keys() for each in layouts[table].needs}
        if self.undone is not None:
            left = self.undone.tables_left
            has_new_layout = any(tables.get(table) != left.get(table) for table in dimensions)
            return has_new_layout or bool(differing_places(tables, left, wanted.writable))
        if not isinstance(change, TargetChange):
            return change.source.names is not None
        return bool(dimensions & written or written - layouts.keys())

    @property
    def tables_left(self) -> Tables:
        """The tables as they would be if only this rollout had written to the meter."""
        return self._own_writes[-1].after.tables if self._own_writes else self.old

    @property
    def _own_writes(self) -> list[RecordedWrite]:
        return [write for write in self.writes if write.before.serial == self.meter.serial]

    @property
    def bits_written(self) -> Masks:
        """The bits of the change that this rollout has altered in the meter, even if only for a while."""
        written: Masks = {}
        for write in self._own_writes:
            for place, bits in _bits_changed_by(write):
                written[place] = written.get(place, 0) | bits & self.wanted.writable.get(place, 0)
        return written

    def _changed_since_audit(self, tables: Tables, masks: Masks) -> set[Place]:
        return differing_places(self.old, tables, masks)

    def _lacking(self, tables: Tables) -> set[Place]:
        return differing_places(self.wanted.tables, tables, self.wanted.required)


def _bits_changed_by(write: RecordedWrite) -> Iterator[tuple[Place, int]]:
    before = write.before.tables.get(write.table, b"")
    after = write.after.tables.get(write.table, b"")
    for offset, (old, new) in enumerate(zip(before, after, strict=True)):
        if old != new:
            yield (write.table, offset), old ^ new


def _name(place: Place) -> str:
    table, offset = place
    return f"{table_name(table)} at offset {offset}"
