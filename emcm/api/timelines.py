"""An endpoint's timeline: its campaigns, rollouts, faults and events. Also its form in a test's report."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import TypedDict

from emcm.api.access import FleetAccess
from emcm.controller.insight.timeline import TimelineEntry, timeline, unsuccessful_endpoints
from emcm.controller.inventory.snapshot import read_snapshot
from emcm.controller.metering.scaling import local_time
from emcm.controller.targets import find_endpoint
from emcm.fleet.faults.history import StrikeRecord, read_strikes
from emcm.formats.values import LAST_TIME_US, printable
from emcm.kernel.clock import MINUTE, SECOND
from emcm.kernel.errors import UnreachableError
from emcm.kernel.notation import format_endpoint
from emcm.kernel.store import Store
from emcm.rollout import stored
from emcm.rollout.change import Verdict
from emcm.rollout.reports import FAILED_VERDICTS

# These keep a test's report to a screenful or two, however large its fleet is.
_MOST_FAILED_ENDPOINTS = 3
_MOST_LINES = 20
_LONGEST_LINE = 300
# The strikes of one kind of fault within this time are one entry.
_MERGED_WITHIN_US = MINUTE

_BAD_VERDICTS = (*FAILED_VERDICTS, Verdict.BLOCKED)


class TimelineJson(TypedDict):
    """One thing that happened to an endpoint. `failed` marks an outcome or a verdict that is no success."""

    time: str
    what: str
    detail: str
    failed: bool


def read_timeline(access: FleetAccess, endpoint: str) -> list[TimelineJson]:
    """Return an endpoint's timeline, the oldest entry first."""
    inventory = access.query(read_snapshot)
    address = find_endpoint(endpoint, inventory.roster)
    commit_strikes(access)
    entries = access.query(partial(_stored_entries, address=address))
    entries += access.query(partial(_fault_entries, address=address))
    entries.sort(key=_latest_time_us)
    zone = inventory.zone
    return [
        TimelineJson(
            time=local_time(entry.time_us, zone), what=entry.what, detail=entry.detail, failed=entry.failed
        )
        for entry in entries
    ]


def commit_strikes(access: FleetAccess) -> None:
    """Have the fleet commit the faults that have just struck, unless it has stopped."""
    with suppress(UnreachableError):
        access.call(commit_strikes={})


def describe_timelines(access: FleetAccess, asked_about: Sequence[str]) -> str:
    """Return the timelines that may explain a failed test, as text.

    They are those of a few endpoints that did not succeed, and then of those that the test has `asked_about`.
    With none of either, it is the first endpoint's.
    """
    everyone = [format_endpoint(address) for address in access.query(read_snapshot).roster]
    failed = [format_endpoint(address) for address in access.query(_read_unsuccessful)]
    present = set(everyone)
    failed = [endpoint for endpoint in failed if endpoint in present]
    shown = list(dict.fromkeys([*failed[:_MOST_FAILED_ENDPOINTS], *asked_about])) or everyone[:1]
    lines = []
    for endpoint in shown:
        lines += _describe_timeline(endpoint, read_timeline(access, endpoint))
    if others := len(everyone) - len(shown):
        other_failures = len(set(failed).difference(shown))
        lines.append(f"Not shown: {others:,} more, of which {other_failures:,} did not succeed at some time.")
    return "\n".join(lines)


def _describe_timeline(endpoint: str, entries: Sequence[TimelineJson]) -> list[str]:
    """Return a heading and the latest entries. A failure that is older than those is shown too."""
    earlier = entries[:-_MOST_LINES]
    last_earlier_failure = [entry for entry in earlier if entry["failed"]][-1:]
    lines = [f"Endpoint {endpoint}", *map(_describe_entry, last_earlier_failure)]
    if left_out := len(earlier) - len(last_earlier_failure):
        lines.append(f"  ({left_out:,} earlier entries are left out)")
    lines += map(_describe_entry, entries[-_MOST_LINES:])
    if not entries:
        lines.append("  nothing has happened to it")
    return lines


def _describe_entry(entry: TimelineJson) -> str:
    line = printable(f"  {entry['time']}  {entry['what']}  {entry['detail']}").rstrip()
    return line if len(line) <= _LONGEST_LINE else f"{line[:_LONGEST_LINE]}..."


async def _read_unsuccessful(store: Store) -> list[int]:
    """Return the endpoints that did not succeed in some rollout or campaign, with those of rollouts first."""
    in_rollouts = await stored.endpoints_with_verdicts(store, _BAD_VERDICTS)
    return list(dict.fromkeys([*in_rollouts, *await unsuccessful_endpoints(store)]))


async def _stored_entries(store: Store, address: int) -> list[TimelineEntry]:
    """Return an endpoint's entries from the store, in an order that a stable sort by time may keep."""
    starts = []
    verdicts = []
    for rollout, meter in await stored.read_rollouts_of_meter(store, address):
        starts.append(TimelineEntry(rollout.started_us, f"{rollout.title} starts", rollout.name))
        if meter.step == stored.MeterStep.ENDED:
            time_us = _verdict_time_us(meter.read_us, rollout.ended_us or store.stored_time_us or 0)
            detail = f"{meter.verdict}: {meter.reason}" if meter.reason else meter.verdict
            failed = meter.verdict in _BAD_VERDICTS
            verdicts.append(TimelineEntry(time_us, f"{rollout.title} verdict", detail, failed))
    campaigns_and_events = await timeline(store, address, with_causes=True)
    return [*starts, *reversed(campaigns_and_events), *verdicts]


def _verdict_time_us(read_us: int | None, rollout_ended_us: int) -> int:
    """Return the latest time at which a meter may have been read for its verdict."""
    if read_us is None:
        return rollout_ended_us
    is_from_a_later_check = read_us > rollout_ended_us
    if is_from_a_later_check:
        return _end_of_second_us(read_us)
    return min(_end_of_second_us(read_us), rollout_ended_us)


def _latest_time_us(entry: TimelineEntry) -> int:
    """Return the latest time at which an entry may have happened, so that it is sorted after its cause."""
    return _end_of_second_us(entry.time_us) if entry.is_event else entry.time_us


def _end_of_second_us(time_us: int) -> int:
    """Return the last instant of a second. Endpoints give the times of events and reads in whole seconds."""
    return time_us - time_us % SECOND + SECOND - 1


async def _fault_entries(store: Store, address: int) -> list[TimelineEntry]:
    """Return the entries for the faults that have struck an endpoint."""
    # For the first strike of each entry, how many it stands for.
    counts: Counter[StrikeRecord] = Counter()
    first_by_kind: dict[str, StrikeRecord] = {}
    async for strike in read_strikes(store, 0, LAST_TIME_US):
        if strike.endpoint != address:
            continue
        first = first_by_kind.get(strike.kind)
        if first is None or strike.start_us - first.start_us >= _MERGED_WITHIN_US:
            first = first_by_kind[strike.kind] = strike
        counts[first] += 1
    return [
        TimelineEntry(first.start_us, f"fault {first.kind}", f"{count:,} times" if count > 1 else "")
        for first, count in counts.items()
    ]
