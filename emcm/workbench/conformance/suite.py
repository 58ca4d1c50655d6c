"""Runs the tests in turn, with the meter back in its base state for each."""

import asyncio
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from dataclasses import dataclass

from emcm.client.session import CANCELLED_S
from emcm.client.settings import ClientSettings
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError, suggest
from emcm.links.line import Line, LinkError
from emcm.protocols.c1218.services import MalformedError
from emcm.workbench.conformance import link_checks, service_checks
from emcm.workbench.conformance.link_tester import TERMINATE, LinkTester, NonconformanceError, NotRunError

Check = Callable[[LinkTester], Awaitable[None]]

# By the names that `--only` takes and the reports give.
_CONVERSATIONS: dict[str, Check] = {
    "ack": link_checks.ack,
    "nak": link_checks.nak,
    "retry": link_checks.retry,
    "character_gap": link_checks.character_gap,
    "ack_timeout": link_checks.ack_timeout,
    "traffic_timeout": link_checks.traffic_timeout,
    "idle_timeout": link_checks.idle_timeout,
    "duplicate": link_checks.duplicate,
    "toggle": link_checks.toggle,
    "noise": link_checks.noise,
    "oversized_packet": link_checks.oversized_packet,
    "identify": service_checks.identify,
    "service_order": service_checks.service_order,
    "terminate": service_checks.terminate,
    "negotiation": service_checks.negotiation,
    "negotiation_ends": service_checks.negotiation_ends,
    "multi_packet": service_checks.multi_packet,
    "baud_change": service_checks.baud_change,
    "timing_setup": service_checks.timing_setup,
    "authentication": service_checks.authentication,
}
CONTACT = "contact"
CHECKS: dict[str, Check] = {
    CONTACT: LinkTester.make_contact,
    **_CONVERSATIONS,
    "crc": link_checks.crc,
    "turnaround": link_checks.turnaround,
    "light_levels": link_checks.light_levels,
}


@dataclass(frozen=True, slots=True)
class ConformanceResult:
    """How one test went."""

    name: str
    # None: the test was not run.
    passed: bool | None
    detail: str
    took_us: int
    measured_us: dict[str, int]


def parse_names(text: str) -> list[str]:
    """Parse the list of tests that `--only` takes."""
    names = [name.strip().lower().replace("-", "_") for name in text.split(",")]
    for name in names:
        if name not in CHECKS:
            raise InputError(f"there is no test {quoted(name)}", suggest(name, CHECKS))
    return names


async def conform(
    line: Line,
    settings: ClientSettings,
    only: Collection[str] | None = None,
    report: Callable[[ConformanceResult], object] = lambda result: None,
) -> list[ConformanceResult]:
    """Open the line, run the tests, and close it. `report` is given each result as it is reached."""
    await line.open()
    tester = LinkTester(line, settings)
    results = []
    halted = ""
    try:
        for name in CHECKS:
            if only is not None and name != CONTACT and name not in only:
                continue
            if halted:
                result = ConformanceResult(name, None, halted, 0, {})
            else:
                result, is_lost = await _run_test(name, tester)
                if is_lost or (name == CONTACT and not result.passed):
                    halted = "there is no contact with the meter"
            results.append(result)
            report(result)
        if not halted:
            tester.in_doubt = False
            with suppress(LinkError):
                await tester.return_to_base()
    except BaseException as error:
        try:
            if settings.terminate_when_cancelled and isinstance(error, asyncio.CancelledError):
                with suppress(LinkError, NonconformanceError, TimeoutError):
                    await asyncio.wait_for(tester.terminate(), CANCELLED_S)
        finally:
            line.abandon(tester.packet(TERMINATE))
        raise
    await line.close()
    return results


async def _run_test(name: str, tester: LinkTester) -> tuple[ConformanceResult, bool]:
    """Run one test. Returns its result, and whether the line was lost."""
    check = CHECKS[name]
    began_us = tester.line.now_us
    is_lost = False
    tester.measured_us = {}
    passed: bool | None = False
    try:
        if name in _CONVERSATIONS:
            await tester.return_to_base()
        await check(tester)
        passed = True
        detail = ""
    except NotRunError as error:
        passed = None
        detail = str(error)
    except NonconformanceError as error:
        detail = str(error)
        tester.in_doubt = True
    except MalformedError as error:
        detail = f"a reply is malformed: {error}"
    except LinkError as error:
        detail = str(error)
        is_lost = True
    return ConformanceResult(name, passed, detail, tester.line.now_us - began_us, tester.measured_us), is_lost
