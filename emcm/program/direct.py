"""One program on one meter, with no radio and no disk, under an endpoint's rules for schedule and retries."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

from emcm.access.settings import Settings
from emcm.kernel.clock import SECOND, Clock, system_time_us
from emcm.kernel.values import format_time
from emcm.links.line import Line
from emcm.program.executor import Attempt, Ending
from emcm.program.failure import explain
from emcm.program.plan import Plan
from emcm.program.results import build_response
from emcm.program.schedule import has_expired, next_turn_us
from emcm.program.steps import Read
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb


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


class Run:
    """In real time, unless it is given a clock."""

    def __init__(
        self,
        plan: Plan,
        line: Line,
        settings: Settings,
        *,
        clock: Clock | None = None,
        tell: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.plan = plan
        self.line = line
        self.compatible = False
        self._settings = settings
        self._clock = clock
        self._tell = tell
        self._attempts = 0
        self._earliest_us = 0
        self._started_us: int | None = None

    async def finish(self, prepare: Callable[[], Awaitable[None]] | None = None) -> Outcome:
        """`prepare` is awaited once the meter is found compatible, before anything else is done to it."""
        plan, ending = self.plan, Ending(pb.PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED, b"")
        await self._try_port()
        while self._attempts < plan.attempts:
            if not await self._begin_attempt():
                ending = Ending(pb.PROGRAM_SEQUENCE_TIME_EXPIRE, ending.results, "the program has expired")
                break
            if prepare is not None and (ending := await self._check()).code == pb.SUCCESS:
                await prepare()
                prepare = None
            if prepare is None:
                ending = await self._attempt(plan)
            if not ending.may_retry or self._attempts == plan.attempts:
                break
            self._tell(f"attempt {self._attempts} of {plan.attempts} failed: {ending.cause}")
            self._earliest_us = self._now_us() + plan.retry_delay_us
        return self._outcome(ending)

    async def dry(self) -> Outcome:
        """Only the compatibility reads, once and at once."""
        await self._try_port()
        if has_expired(self.plan, max(self._now_us(), self.plan.start_us or 0)):
            return self._outcome(Ending(pb.PROGRAM_SEQUENCE_TIME_EXPIRE, b"", "the program has expired"))
        self._attempts, self._started_us = 1, self._now_us()
        return self._outcome(await self._check())

    async def cut_after(self, index: int) -> bool:
        """Begin an attempt that a reset ends after an operation. False if it does not get that far."""
        plan = self.plan
        if not await self._begin_attempt():
            return False
        ending = await self._attempt(replace(plan, steps=plan.steps[: index + 1]))
        self._earliest_us = self._now_us() + plan.retry_delay_us
        return ending.code == pb.SUCCESS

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

    async def _attempt(self, plan: Plan) -> Ending:
        async def note_compatible() -> None:
            self.compatible = True

        attempt = Attempt(plan, skip_compatibility=self.compatible, on_compatible=note_compatible)
        return await attempt.run(self.line, self._settings)

    async def _check(self) -> Ending:
        plan = self.plan
        kept = [
            index for index, step in enumerate(plan.steps) if isinstance(step, Read) and step.compatibility
        ]
        reads = replace(
            plan,
            steps=tuple(plan.steps[index] for index in kept),
            echoes=tuple(plan.echoes[index] for index in kept),
            first_write=None,
        )
        ending = await Attempt(reads).run(self.line, replace(self._settings, allow_writes=False))
        found = pb.C1219Rsp.FromString(ending.results)
        for result in found.results:
            result.operationIndex = kept[result.operationIndex]
        return replace(ending, results=found.SerializeToString())

    def _outcome(self, ending: Ending) -> Outcome:
        message = build_response(
            self.plan,
            ending.code,
            ending.results,
            started_us=self._started_us,
            ended_us=self._now_us(),
            attempts=self._attempts,
        )
        response = pb.C1219Rsp.FromString(message[ota.HEADER_SIZE :])
        if ending.code == pb.SUCCESS:
            return Outcome(response)
        failure = explain(self.plan, response)
        return Outcome(
            response, str(failure) if failure.expected or not ending.cause else failure.place + ending.cause
        )

    def _now_us(self) -> int:
        return system_time_us() if self._clock is None else self._clock.now_us

    async def _sleep_until(self, time_us: int) -> None:
        if time_us > self._now_us() + SECOND:
            self._tell(f"waiting until {format_time(time_us // SECOND * SECOND)}")
        while (left_us := time_us - self._now_us()) > 0:
            await (self._clock.sleep(left_us) if self._clock else asyncio.sleep(min(left_us / SECOND, 10)))
