"""One program on one meter, with no radio and no disk. Its schedule and retries apply, in real time."""

import asyncio
from collections.abc import Callable

from emcm.access.settings import Settings
from emcm.kernel.clock import SECOND, system_time_us
from emcm.kernel.values import format_time
from emcm.links.line import Line
from emcm.program.executor import Attempt, Ending
from emcm.program.plan import Plan
from emcm.program.results import build_response
from emcm.program.schedule import has_expired, next_turn_us
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb


async def run_direct(
    plan: Plan, line: Line, settings: Settings, tell: Callable[[str], None]
) -> tuple[pb.C1219Rsp, str]:
    """The response, and the cause of a failure in words. A port that can't be opened raises."""
    await line.open()
    await line.close()
    attempts, earliest_us, started_us, compatible = 0, 0, None, False
    ending = Ending(pb.RESULT_CODE_UNSET, b"")

    async def note_compatible() -> None:
        nonlocal compatible
        compatible = True

    while True:
        await _sleep_until(next_turn_us(plan, earliest_us), tell)
        if has_expired(plan, system_time_us()):
            ending = Ending(pb.PROGRAM_SEQUENCE_TIME_EXPIRE, ending.results, "the program has expired")
            break
        attempts, started_us = attempts + 1, started_us or system_time_us()
        attempt = Attempt(plan, skip_compatibility=compatible, on_compatible=note_compatible)
        ending = await attempt.run(line, settings)
        if not ending.may_retry or attempts == plan.attempts:
            break
        tell(f"attempt {attempts} of {plan.attempts} failed: {ending.cause}")
        earliest_us = system_time_us() + plan.retry_delay_us
    message = build_response(
        plan, ending.code, ending.results, started_us=started_us, ended_us=system_time_us(), attempts=attempts
    )
    return pb.C1219Rsp.FromString(message[ota.HEADER_SIZE :]), ending.cause


async def _sleep_until(time_us: int, tell: Callable[[str], None]) -> None:
    if time_us > system_time_us() + SECOND:
        tell(f"waiting until {format_time(time_us // SECOND * SECOND)}")
    while (left_us := time_us - system_time_us()) > 0:  # noqa: ASYNC110
        await asyncio.sleep(min(left_us / SECOND, 10))
