"""One program on one meter, with no radio and no disk, under an endpoint's rules for schedule and retries."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

from emcm.client.settings import ClientSettings
from emcm.client.tables import TableClient
from emcm.kernel.clock import SECOND, Clock, system_time_us
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_time
from emcm.links.line import Line
from emcm.program.executor import Attempt, AttemptResult
from emcm.program.failure import explain
from emcm.program.history import NO_HISTORY
from emcm.program.named_fields import NamedFields
from emcm.program.plan import Plan
from emcm.program.results import build_response
from emcm.program.schedule import has_expired, is_retry_in_reach, next_turn_us
from emcm.program.steps import ReadStep
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb

MOST_REHEARSED_ATTEMPTS = 2000


@dataclass(frozen=True, slots=True)
class Outcome:
    response: pb.C1219Rsp
    # In words. Empty after a success.
    failure: str = ""

    @property
    def result(self) -> str:
        return pb.ResultCode.Name(self.response.resultCode)

    @property
    def succeeded(self) -> bool:
        return self.response.resultCode == pb.SUCCESS


class DirectRun:
    """A program's attempts on one meter: in real time, unless it is given a clock.

    With `names`, it raises `InputError` before the first write if a field has another place in the meter.
    """

    def __init__(
        self,
        plan: Plan,
        line: Line,
        settings: ClientSettings,
        *,
        names: NamedFields | None = None,
        clock: Clock | None = None,
        tell: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.plan = plan
        self.line = line
        self.history = NO_HISTORY
        # The attempt that is under way, or else the last one.
        self.attempt: Attempt | None = None
        self._unchecked_names = names
        self._settings = settings
        self._clock = clock
        self._tell = tell
        self._attempts = 0
        self._earliest_us = 0
        self._started_us: int | None = None

    async def finish(self, prepare: Callable[[], Awaitable[None]] | None = None) -> Outcome:
        """`prepare` is awaited once the meter is found compatible, before anything else is done to it."""
        plan, ending = self.plan, AttemptResult(pb.PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED, b"")
        await self._try_port()
        while self._attempts < plan.attempts:
            if not await self._begin_attempt():
                ending = AttemptResult(
                    pb.PROGRAM_SEQUENCE_TIME_EXPIRE, ending.results, "the program has expired"
                )
                break
            if prepare is not None and (ending := await self._check()).code == pb.SUCCESS:
                await prepare()
                prepare = None
            if prepare is None:
                ending = await self._attempt(plan)
            if not ending.may_retry or self._attempts == plan.attempts:
                break
            if self._clock is not None:
                self._check_rehearsal_can_retry(ending)
            self._tell(f"attempt {self._attempts} of {plan.attempts} failed: {ending.cause}")
            self._earliest_us = self._now_us() + plan.retry_delay_us
        return self._outcome(ending)

    async def dry(self) -> Outcome:
        """Only the compatibility reads, once and at once."""
        await self._try_port()
        if has_expired(self.plan, max(self._now_us(), self.plan.start_us or 0)):
            return self._outcome(
                AttemptResult(pb.PROGRAM_SEQUENCE_TIME_EXPIRE, b"", "the program has expired")
            )
        self._attempts, self._started_us = 1, self._now_us()
        return self._outcome(await self._check())

    def interrupted(self) -> Outcome:
        """How things stand once `finish` or `dry` has been cancelled."""
        if self.attempt is None:
            return self._outcome(
                AttemptResult(pb.PROGRAM_SEQUENCE_ABORTED, b"", failure_cause=pb.INTERRUPTED)
            )
        self.history = self.attempt.history
        return self._outcome(self.attempt.interrupted())

    async def cut_after(self, index: int) -> bool:
        """Begin an attempt that a reset ends after an operation. False if it does not get that far."""
        plan = self.plan
        if not await self._begin_attempt():
            return False
        ending = await self._attempt(replace(plan, steps=plan.steps[: index + 1]))
        self._earliest_us = self._now_us() + plan.retry_delay_us
        return ending.code == pb.SUCCESS

    def _check_rehearsal_can_retry(self, ending: AttemptResult) -> None:
        """Refuse to go on in virtual time with retries that would never end."""
        failed = f"attempt {self._attempts:,} fails ({ending.cause})"
        if not is_retry_in_reach(self.plan, self._now_us()):
            cause = f"{failed}, and its retry would come after network time ends in 2106"
            raise InputError(cause, "shorten retry_delay, or give an expiry")
        if self._attempts >= MOST_REHEARSED_ATTEMPTS:
            raise InputError(f"{failed}, and that is the limit of a rehearsal", "give fewer retries")

    async def _try_port(self) -> None:
        """A port that can't be opened is the user's to mend, so it raises and is not retried."""
        await self.line.open()
        await self.line.close()

    async def _begin_attempt(self) -> bool:
        await self._sleep_until(next_turn_us(self.plan, self._earliest_us))
        if has_expired(self.plan, self._now_us()):
            return False
        self._attempts += 1
        self._started_us = self._started_us or self._now_us()
        return True

    async def _attempt(self, plan: Plan) -> AttemptResult:
        self.attempt = Attempt(plan, self.history, check_layout=self._check_layout)
        ending = await self.attempt.run(self.line, self._settings)
        self.history = self.attempt.history
        return ending

    async def _check_layout(self, tables: TableClient) -> None:
        """Only once, as the program itself may change the layout before a retry."""
        if self._unchecked_names is not None:
            await self._unchecked_names.check_on_line(tables)
            self._unchecked_names = None

    async def _check(self) -> AttemptResult:
        """Do the compatibility reads alone, and check the layout."""
        plan = self.plan
        kept = [
            index
            for index, step in enumerate(plan.steps)
            if isinstance(step, ReadStep) and step.compatibility
        ]
        reads = replace(
            plan,
            steps=tuple(plan.steps[index] for index in kept),
            echoes=tuple(plan.echoes[index] for index in kept),
            # Even with no reads it is not None, so that the meter is identified.
            last_compatibility=len(kept) - 1,
            first_write=None,
        )
        attempt = Attempt(reads, self.history, check_layout=self._check_layout)
        ending = await attempt.run(self.line, replace(self._settings, allow_writes=False))
        # The meter that is backed up has to be the one that is written. That attempt repeats these reads.
        self.history = replace(attempt.history, compatible=False)
        found = pb.C1219Rsp.FromString(ending.results)
        for result in found.results:
            result.operationIndex = kept[result.operationIndex]
        return replace(ending, results=found.SerializeToString())

    def _outcome(self, ending: AttemptResult) -> Outcome:
        message = build_response(
            self.plan,
            ending.code,
            ending.results,
            started_us=self._started_us,
            ended_us=self._now_us(),
            attempts=self._attempts,
            failure_cause=ending.failure_cause,
            may_have_written=self.history.may_have_written,
        )
        response = pb.C1219Rsp.FromString(message[ota.HEADER_SIZE :])
        if ending.code == pb.SUCCESS:
            return Outcome(response)
        failure = explain(self.plan, response)
        if failure.expected or not ending.cause:
            return Outcome(response, str(failure))
        # The error itself says more than the response has room for.
        return Outcome(response, str(replace(failure, found=ending.cause)))

    def _now_us(self) -> int:
        return system_time_us() if self._clock is None else self._clock.now_us

    async def _sleep_until(self, time_us: int) -> None:
        if time_us > self._now_us() + SECOND:
            self._tell(f"waiting until {format_time(time_us // SECOND * SECOND)}")
        while (left_us := time_us - self._now_us()) > 0:
            await (self._clock.sleep(left_us) if self._clock else asyncio.sleep(min(left_us / SECOND, 10)))
