"""Taking one audit or rollout from wherever it stands to its next stop.

Theory of operation
-------------------

A runner is built from the store, and all that it changes goes through the controller's journal. So a meter's
move to SENT commits together with the campaign that carries its program, and no restart sends one twice. When
the controller or the process stops, the runner is thrown away, and a new one goes on from the last commit.

| Stage            | What happens                                    | Next stage |
| ---------------- | ----------------------------------------------- | ---------- |
| AUDITING         | an audit or a plan has judged every variant     | DONE       |
| AUDITING         | a rollout finds a blocked variant               | BLOCKED    |
| AUDITING         | otherwise, or with `--skip-blocked`             | WRITING    |
| WRITING          | a wave ends at a gate, or too many have failed  | HALTED     |
| WRITING          | the last wave ends                              | DONE       |
| HALTED           | the user resumes it                             | WRITING    |
| any of the above | the user aborts it                              | ABORTED    |

A check leaves the stage as it is. It puts meters back to UNREAD or ANSWERED, and takes them on from there.

| Step     | What happens                                    | Next step | Verdict                   |
| -------- | ----------------------------------------------- | --------- | ------------------------- |
| UNREAD   | it can't be read                                | ENDED     | unknown                   |
| UNREAD   | it is read, and its snapshot is stored          | READ      | unknown                   |
| READ     | its variant needs no program, or is blocked     | ENDED     | that of its variant       |
| READ     | it needs one, and the rollout goes on to write  | HELD      | untouched                 |
| READ     | it needs one, and nothing will be written       | ENDED     | untouched, or `to_change` |
| HELD     | its wave goes                                   | SENT      | unknown                   |
| HELD     | its wave goes, but it is busy or has left       | ENDED     | untouched                 |
| SENT     | its campaign has an outcome for it              | ANSWERED  | unknown                   |
| ANSWERED | it is read back, or that is given up            | ENDED     | see `verdicts.py`         |

A silent meter stays SENT, and keeps its program even once the rollout is DONE. To withdraw it could stop the
retry that repairs a half programmed meter. Only an abort or a rollback does that.
"""

from collections.abc import Mapping, Sequence

from emcm.controller.waves import assign_mixed_waves
from emcm.kernel.clock import MINUTE
from emcm.rollout import auditing
from emcm.rollout.change import Change, TableReads, Verdict
from emcm.rollout.configuration import CONFIGURATION_TABLES, Configuration
from emcm.rollout.planning import RehearsalSetting
from emcm.rollout.reading import MeterTables
from emcm.rollout.request import Kind
from emcm.rollout.run_context import RunContext
from emcm.rollout.stored import (
    MeterRecord,
    MeterStep,
    Stage,
    find_rollout,
    left_partial_by,
    load_record,
)
from emcm.rollout.variants import Variant
from emcm.rollout.writing import WaveWriter, withdraw_programs

# An audit waits for silent meters for no more than this share of the time until the start or the expiry.
_SHARE_OF_TIME_LEFT = 0.25


class Runner:
    """Runs one stored rollout on one run of the controller. The top of this file has its moves."""

    def __init__(self, context: RunContext) -> None:
        self.context = context
        self._fleet = context.fleet
        self._journal = context.journal
        self._record = context.record
        self._rollout = context.record.rollout
        self._request = context.record.request

    async def run(self) -> None:
        """Go on until it is done, halted, blocked or aborted, and that is committed."""
        rollout = self._rollout
        self.context.discard_reading_campaigns()
        if rollout.stage == Stage.ABORTED:
            withdraw_programs(self.context.sender, self._record.meters_at(MeterStep.SENT))
        await self._audit()
        writer = WaveWriter(self.context)
        if rollout.stage == Stage.WRITING:
            await writer.write_waves()
        elif rollout.checking:
            await writer.check()
        rollout.checking = False
        rollout.ended_us = rollout.ended_us or self._fleet.clock.now_us
        rollout.save(self._journal)
        await self._journal.committed()

    async def _audit(self) -> None:
        """Read the meters that are UNREAD, and judge those that are READ."""
        record = self._record
        undone = None
        if self._request.undoes is not None and record.meters_at(MeterStep.UNREAD, MeterStep.READ):
            store = self._fleet.store
            undone = await load_record(store, (await find_rollout(store, self._request.undoes)).id)
            sent = undone.meters_at(MeterStep.SENT)
            withdraw_programs(
                self.context.sender, [meter for meter in sent if meter.address in record.meters]
            )

        unread = record.meters_at(MeterStep.UNREAD)
        wanted = dict.fromkeys((meter.address for meter in unread), self._tables_to_read)
        answering_us = await self.context.read_meters(
            "audit", wanted, self._audit_patience_us(), self._on_read
        )
        self._rollout.reading_us = self._rollout.reading_us or answering_us

        change_for = (
            self._file_change if undone is None else auditing.changes_of_rollback(self._request, undone)
        )
        groups = auditing.sort_into_variants(record, record.meters_at(MeterStep.READ), change_for)
        variants = await self._judge_variants(groups)
        meters_of = dict(zip(variants, groups.values(), strict=True))
        if self._request.group_prefix is not None:
            self._rollout.note = await auditing.save_groups(
                self._fleet, self._request.group_prefix, meters_of
            )
        if self._rollout.kind == Kind.APPLY:
            await self._note_half_programmed(meters_of)
        self._store_plan(meters_of)

    async def _note_half_programmed(self, meters_of: Mapping[Variant, Sequence[MeterRecord]]) -> None:
        """Mark the meters that this file no longer chooses, because it has changed a part of them."""
        left_alone = [variant for variant in meters_of if variant.verdict == Verdict.LEFT_ALONE]
        if not left_alone:
            return
        left_partial = await left_partial_by(self._fleet.store, self._rollout.name)
        for variant in left_alone:
            for meter in meters_of[variant]:
                if number := left_partial.get((meter.address, meter.serial)):
                    meter.failure = f"rollout {number} left it half programmed"
                    meter.reason = f"{meter.failure}, and now {variant.reason}"

    def _tables_to_read(self, known: Configuration) -> TableReads:
        return auditing.tables_to_read(self._request, known)

    def _file_change(self, _meter: MeterRecord) -> Change | None:
        return self._request.change

    def _audit_patience_us(self) -> int:
        """Return how long the audit waits for silent meters. They must not make the others late."""
        policy = self._request.policy
        now_us = self._fleet.clock.now_us
        limits = [policy.read_timeout_us]
        if policy.wave_timeout_us is not None:
            limits.append(max(5 * MINUTE, policy.wave_timeout_us))
        for time_us in (policy.start_us, policy.expiry_us):
            if time_us is not None and time_us > now_us:
                limits.append(max(MINUTE, int((time_us - now_us) * _SHARE_OF_TIME_LEFT)))
        return min(limits)

    def _on_read(self, address: int, result: MeterTables | str) -> None:
        meter = self._record.meters[address]
        problem = result if isinstance(result, str) else auditing.why_unusable(result.configuration)
        if problem or isinstance(result, str):
            meter.step = MeterStep.ENDED
            meter.reason = f"it could not be read: {problem}"
        else:
            meter.step = MeterStep.READ
            meter.reason = ""
            meter.serial = result.serial
            meter.read_us = result.read_us
            meter.before = self._record.save_snapshot(self._journal, result.configuration)
        meter.save(self._journal)

    async def _judge_variants(self, groups: auditing.SortedMeters) -> list[Variant]:
        """Return a variant for each group of meters: compared in an audit, and otherwise planned."""
        first_number = len(self._record.variants) + 1
        variants = [Variant(number, found) for number, (_, found) in enumerate(groups, first_number)]
        if self._rollout.kind == Kind.AUDIT:
            auditing.compare_variants(self._request, variants)
            return variants
        policy = self._request.policy
        clock = self._fleet.clock
        # A check may come after the expiry. It sends nothing, and only has to find out what a meter lacks.
        expiry_us = None if self._rollout.checking else policy.expiry_us
        setting = RehearsalSetting(clock.now_us, self._fleet.config.zone, policy.start_us, expiry_us)
        for done, (variant, (change, _)) in enumerate(zip(variants, groups, strict=True)):
            assert change is not None
            self.context.show_progress("rehearsing", done, len(variants), "variants")
            await auditing.plan_in_turn(clock, variant, change, setting)
        return variants

    def _store_plan(self, meters_of: Mapping[Variant, Sequence[MeterRecord]]) -> None:
        """Store the variants, each meter's place in them and the next stage, as one commit."""
        rollout = self._rollout
        is_first_plan = rollout.stage == Stage.AUDITING
        if is_first_plan:
            rollout.stage = self._stage_after_plan([variant.verdict for variant in meters_of])
            rollout.save(self._journal)
        will_write = is_first_plan and rollout.stage == Stage.WRITING
        for variant, meters in meters_of.items():
            self._record.save_variant(self._journal, variant)
            for meter in meters:
                self._place_meter(meter, variant, will_write=will_write)
        if will_write:
            self._assign_waves()
        for meters in meters_of.values():
            for meter in meters:
                meter.save(self._journal)

    def _stage_after_plan(self, verdicts: Sequence[Verdict | None]) -> Stage:
        kind = self._rollout.kind
        if not kind.writes:
            return Stage.DONE
        goes_on = (
            kind == Kind.ROLLBACK or self._request.policy.skip_blocked or Verdict.BLOCKED not in verdicts
        )
        return Stage.WRITING if goes_on else Stage.BLOCKED

    def _place_meter(self, meter: MeterRecord, variant: Variant, *, will_write: bool) -> None:
        meter.variant = variant.number
        meter.step = MeterStep.ENDED
        meter.verdict = variant.verdict or Verdict.DONE  # an audit is done with a meter that it has read
        meter.reason = meter.reason or variant.reason
        if variant.verdict != Verdict.TO_CHANGE or not self._rollout.kind.writes:
            return
        meter.verdict = Verdict.UNTOUCHED
        if will_write:
            meter.step = MeterStep.HELD
            meter.failure = "its wave has not been sent"
        elif self._rollout.checking:
            meter.failure = "it could not be read in time, so it was sent nothing"
        else:
            meter.failure = "other meters are blocked, so it was sent nothing"
        meter.reason = meter.failure

    def _assign_waves(self) -> None:
        """Give each wave its share of each variant. Those that differ only in own values count as one."""
        kinds = {
            number: variant.configuration.restricted_to(CONFIGURATION_TABLES).without_own_values()
            for number, variant in self._record.variants.items()
        }
        held = self._record.meters_at(MeterStep.HELD)
        waves = assign_mixed_waves([kinds[meter.variant] for meter in held], self._request.policy.waves)
        for meter, wave in zip(held, waves, strict=True):
            meter.wave = wave
