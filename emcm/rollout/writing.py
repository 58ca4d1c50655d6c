"""The second half of a rollout: sending the programs in waves, and reading each meter back.

A wave has one campaign for each variant in it. Its meters are read back as they answer, so a silent one holds
up no verdict but its own. `runner.py` has the moves.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

from emcm.controller.stored import NO_RESPONSE, SKIPPED
from emcm.controller.waves import too_many_failed, wave_deadline_us
from emcm.kernel.clock import MINUTE, SECOND
from emcm.program.plan import Plan, plan_request
from emcm.program.schedule import longest_attempt_us
from emcm.protocols.pb import program_pb2 as pb
from emcm.rollout.change import Verdict
from emcm.rollout.derive import require_serial
from emcm.rollout.failures import FailureExplainer
from emcm.rollout.reading import MeterTables
from emcm.rollout.request import Kind
from emcm.rollout.run_context import RunContext
from emcm.rollout.sender import Answer, Sender
from emcm.rollout.stored import MeterRecord, MeterStep, Stage
from emcm.rollout.variants import Variant
from emcm.rollout.verdicts import Judgement, VariantJudge

# A multicast can't name each meter's serial number. A rollback gives up to this many meters of a variant a
# program each, which can. Old bytes that more meters share are not those of any one of them.
MOST_RESTORED_SINGLY = 100
# Those that have answered are read back once the others have been quiet for this long.
_QUIET_US = 30 * SECOND
_BUSY_PATIENCE_US = MINUTE
_STILL_SENDING = "it has not answered, and may still run its program"


class WaveWriter:
    """Writes the meters that are HELD, and judges those that are SENT or ANSWERED."""

    def __init__(self, context: RunContext) -> None:
        self._context = context
        self._clock = context.fleet.clock
        self._journal = context.journal
        self._sender = context.sender
        self._record = context.record
        self._rollout = context.record.rollout
        self._policy = context.record.request.policy

    async def write_waves(self) -> None:
        """Go from wave to wave, until the rollout is HALTED or DONE. The caller saves that."""
        rollout = self._rollout
        while held := self._record.meters_at(MeterStep.HELD):
            is_approved = rollout.approved_wave >= rollout.wave
            if not is_approved:
                await self._follow(rollout.wave, self._deadline_us(held))
                if reason := self._why_halt():
                    rollout.stage = Stage.HALTED
                    rollout.note = reason
                    return
            wave = min(meter.wave for meter in held)
            await self._send_wave(wave, [meter for meter in held if meter.wave == wave])
        await self._follow(None, self._last_deadline_us())
        # A meter that could not be read back in an earlier wave may be there again by now.
        for meter in self._record.meters_at(MeterStep.ENDED):
            if meter.verdict == Verdict.UNKNOWN and 0 < meter.wave < rollout.wave:
                meter.step = MeterStep.ANSWERED
        await self._read_back(self._policy.read_timeout_us)
        rollout.stage = Stage.DONE

    async def check(self) -> None:
        """Give silent meters another while to answer, and read back all that have."""
        self._context.show_progress("waiting for answers")
        await self._sender.wait(self._campaigns_of(None), self._policy.read_timeout_us)
        await self._collect_answers()
        await self._read_back(self._policy.read_timeout_us)

    # Sending

    async def _send_wave(self, wave: int, meters: list[MeterRecord]) -> None:
        """Start the wave's campaigns. They commit together with the meters' moves to SENT."""
        sender = self._sender
        give_up_us = self._clock.now_us + _BUSY_PATIENCE_US
        for meter in meters:
            if sender.is_in_fleet(meter.address) and sender.why_busy(meter.address):
                await sender.wait_until_free([meter.address], give_up_us)

        by_variant: defaultdict[int, list[MeterRecord]] = defaultdict(list)
        for meter in meters:
            if obstacle := self._why_not_sent(meter.address):
                meter.step = MeterStep.ENDED
                meter.outcome = SKIPPED
                meter.reason = meter.failure = f"it was sent nothing, as {obstacle}"
            else:
                by_variant[meter.variant].append(meter)
        for number, members in by_variant.items():
            name = f"{self._rollout.title}: wave {wave}, variant {number}"
            for request, receivers in self._programs_for(self._record.variants[number], members):
                campaign = sender.send(name, request, [meter.address for meter in receivers])
                for meter in receivers:
                    meter.step = MeterStep.SENT
                    meter.campaign = campaign
                    meter.verdict = Verdict.UNKNOWN
                    meter.reason = _STILL_SENDING
                    meter.may_have_written = True
        for meter in meters:
            meter.save(self._journal)
        self._rollout.wave = wave
        self._rollout.wave_sent_us = self._clock.now_us
        self._rollout.save(self._journal)

    def _why_not_sent(self, address: int) -> str | None:
        """Say what keeps a program from an endpoint. The fleet file may have changed since the plan."""
        if not self._sender.is_in_fleet(address):
            return "it is no longer in the fleet"
        if not self._context.fleet.specs[address].settings.allow_writes:
            return "the fleet file does not allow writes to it"
        return self._sender.why_busy(address)

    def _programs_for(
        self, variant: Variant, meters: list[MeterRecord]
    ) -> Iterator[tuple[bytes, list[MeterRecord]]]:
        """Yield each request with its meters. One that goes to a single meter requires its serial number."""
        specs = self._context.fleet.specs
        is_small_rollback = self._rollout.kind == Kind.ROLLBACK and len(meters) <= MOST_RESTORED_SINGLY
        together = []
        for meter in meters:
            if len(meters) == 1 or is_small_rollback or specs[meter.address].has_real_meter:
                yield _for_one_meter(variant, meter.serial), [meter]
            else:
                together.append(meter)
        if together:
            yield variant.program, together

    # Waiting

    async def _follow(self, wave: int | None, deadline_us: int | None) -> None:
        """Read meters back as they answer, until the deadline or all of a wave have. None is every wave."""
        patience_us = self._policy.read_timeout_us
        if self._policy.wave_timeout_us is not None and wave is not None:
            patience_us = min(patience_us, max(MINUTE, self._policy.wave_timeout_us))
        quiet_us = _QUIET_US
        while True:
            self._context.show_progress(f"wave {self._rollout.wave}")
            await self._sender.wait(self._campaigns_of(wave), quiet_us, deadline_us)
            has_news = await self._collect_answers()
            is_late = deadline_us is not None and self._clock.now_us >= deadline_us
            await self._read_back(patience_us)
            if is_late or not self._campaigns_of(wave):
                return
            quiet_us = _QUIET_US if has_news else min(2 * quiet_us, self._policy.read_timeout_us + _QUIET_US)

    def _campaigns_of(self, wave: int | None) -> list[int]:
        """Return the campaigns in which a wave's meters are still SENT."""
        sent = self._record.meters_at(MeterStep.SENT)
        return sorted({meter.campaign for meter in sent if meter.campaign and wave in (None, meter.wave)})

    def _deadline_us(self, held: Sequence[MeterRecord]) -> int | None:
        return wave_deadline_us(
            self._rollout.wave_sent_us,
            timeout_us=self._policy.wave_timeout_us,
            start_us=self._plans[0].start_us,
            expiry_us=self._plans[0].expiry_us,
            waves_left=len({meter.wave for meter in held}),
            answer_us=self._answer_us(),
        )

    def _last_deadline_us(self) -> int | None:
        """Return when the rollout ends though some meters are silent. With None, their campaigns decide."""
        if not self._plans:
            return None
        plan = self._plans[0]
        ends_us = []
        if self._policy.wave_timeout_us is not None:
            ends_us.append(max(self._rollout.wave_sent_us, plan.start_us or 0) + self._policy.wave_timeout_us)
        if plan.expiry_us is not None:
            ends_us.append(max(self._rollout.wave_sent_us, plan.expiry_us))
        return min(ends_us) + self._policy.read_timeout_us if ends_us else None

    def _answer_us(self) -> int:
        """Return how long a healthy wave may need: one attempt and a retry, and as long as the audit took."""
        attempt_us = max(longest_attempt_us(plan) for plan in self._plans)
        return 2 * attempt_us + self._plans[0].retry_delay_us + self._rollout.reading_us

    @cached_property
    def _plans(self) -> list[Plan]:
        """The variants' programs, which all have the same start and expiry."""
        return [
            plan_request(variant.program) for variant in self._record.variants.values() if variant.program
        ]

    def _why_halt(self) -> str | None:
        """Say why no further wave may go, if that is so. A meter that is not known to be done has failed."""
        wave = self._rollout.wave
        sent = [meter for meter in self._record.meters.values() if 0 < meter.wave <= wave]
        failed = sum(meter.verdict != Verdict.DONE or bool(meter.reason) for meter in sent)
        if too_many_failed(failed, len(sent), self._policy.halt_on):
            limit = f"{100 * (self._policy.halt_on or 0):g}%"
            return f"{failed:,} of {len(sent):,} meters have failed or are silent, which is more than {limit}"
        return f"it waits at the gate after wave {wave}" if self._policy.gate else None

    # Judging

    async def _collect_answers(self) -> bool:
        """Move the meters that have an outcome to ANSWERED. Return whether there were any."""
        sent = self._record.meters_at(MeterStep.SENT)
        campaigns = self._campaigns_of(None)
        if self._sender.count_unanswered(campaigns) >= len(sent):
            return False
        async for answers in self._sender.answers(campaigns):
            for (_, address), answer in answers.items():
                meter = self._record.meters[address]
                if meter.step == MeterStep.SENT:
                    self._note_answer(meter, answer)
        for meter in self._record.meters_at(MeterStep.SENT):
            assert meter.campaign is not None
            if not self._sender.has_campaign(meter.campaign):
                self._note_answer(meter, Answer(NO_RESPONSE))  # its campaign has been deleted
        return True

    @cached_property
    def _explainers(self) -> dict[int, FailureExplainer]:
        catalog = self._record.request.catalog
        return {
            number: FailureExplainer(variant, catalog) for number, variant in self._record.variants.items()
        }

    def _note_answer(self, meter: MeterRecord, answer: Answer) -> None:
        meter.step = MeterStep.ANSWERED
        meter.outcome = answer.outcome
        meter.may_have_written = answer.may_have_written
        meter.failure = self._explainers[meter.variant].explain(answer)
        meter.reason = "it has yet to be read back"
        meter.save(self._journal)

    async def _read_back(self, patience_us: int) -> None:
        """Give a verdict to each meter that is ANSWERED."""
        record = self._record
        answered = record.meters_at(MeterStep.ANSWERED)
        judges = {
            number: VariantJudge(record.variants[number], record.request.catalog)
            for number in {each.variant for each in answered}
        }
        wanted = {}
        for meter in answered:
            judge = judges[meter.variant]
            if record.variants[meter.variant].edit.wanted:
                wanted[meter.address] = judge.tables_to_read
            else:
                self._note_judgement(meter, judge.judge_by_answer(meter), self._clock.now_us)

        def on_result(address: int, result: MeterTables | str) -> None:
            meter = record.meters[address]
            read_us = None if isinstance(result, str) else result.read_us
            self._note_judgement(meter, judges[meter.variant].judge(meter, result), read_us)

        await self._context.read_meters("reading back", wanted, patience_us, on_result)

    def _note_judgement(self, meter: MeterRecord, judgement: Judgement, read_us: int | None) -> None:
        """End a meter with a verdict. If a check can't read it, the verdict of the last read stands."""
        meter.step = MeterStep.ENDED
        if read_us is not None or meter.verdict == Verdict.UNKNOWN:
            meter.verdict = judgement.verdict
            meter.reason = judgement.reason
            meter.read_us = read_us
            meter.after = (
                None
                if judgement.after is None
                else self._record.save_snapshot(self._journal, judgement.after)
            )
        meter.save(self._journal)


def withdraw_programs(sender: Sender, meters: Sequence[MeterRecord]) -> None:
    """Abort the programs of some meters that are SENT. An attempt that is running goes on to its end."""
    by_campaign: defaultdict[int, list[int]] = defaultdict(list)
    for meter in meters:
        assert meter.campaign is not None
        by_campaign[meter.campaign].append(meter.address)
    for campaign, addresses in by_campaign.items():
        sender.withdraw(campaign, addresses)


def _for_one_meter(variant: Variant, serial: bytes) -> bytes:
    """Return a variant's program, behind a compatibility read of one meter's serial number."""
    request = pb.C1219Req.FromString(variant.program)
    operations = [*require_serial(variant.configuration, serial), *request.operations]
    request.ClearField("operations")
    request.operations.extend(operations)
    return request.SerializeToString()
