"""Load profile reports. Each interval is stored once, and old gaps are asked for.

For each of a meter's load profile sets, its record has the spans of time that are accounted for, as a sorted
list of *edges*: `[after, until, after, until, ...]`. An interval belongs to a span if it ends later than
`after` and no later than `until`. So what lies between two spans is a gap.

An endpoint keeps track of its newest `MAP_BITS` intervals, and sends again those that it failed to deliver.
The controller asks only for older ones.
"""

from bisect import bisect_left, bisect_right
from collections.abc import MutableSequence, Sequence
from itertools import repeat

from emcm.controller.metering.meter_registry import MeterRegistry
from emcm.controller.metering.records import RawRows
from emcm.protocols.metering import MAP_BITS
from emcm.protocols.pb import metering_pb2 as pb

_MOST_EDGES = 512
_MOST_INTERVALS_ASKED = 16


def on_load_profile(
    registry: MeterRegistry, address: int, record: pb.MeterRecord, report: pb.LoadProfileReport
) -> RawRows:
    """Store a report's intervals that are new, and return the rows of all of them."""
    length_s = registry.orders[report.orderId].config.interval_s[report.set]
    edges = record.held[report.set].edges
    rows = []
    new_rows = []
    for interval in report.intervals[:]:  # a slice is a list, which is quicker to go through
        end_s = report.time - interval.back * length_s
        interval.back = 0  # the row has the time
        row = end_s, report.set, interval.SerializeToString()
        rows.append(row)
        is_outside_spans = bisect_left(edges, end_s) % 2 == 0
        if is_outside_spans:
            new_rows.append(row)
            cover(edges, end_s - length_s, end_s)
    registry.store_rows(address, record, report.orderId, new_rows)
    return rows


def store_consecutive(
    registry: MeterRegistry,
    address: int,
    order_id: int,
    set_index: int,
    after_s: int,
    contents: Sequence[bytes],
) -> None:
    """Store the encoded intervals that follow `after_s`, which is where those of a set with no gap end."""
    length_s = registry.orders[order_id].config.interval_s[set_index]
    record = registry.record(address)
    ends_s = range(after_s + length_s, after_s + (len(contents) + 1) * length_s, length_s)
    cover(record.held[set_index].edges, after_s, ends_s[-1])
    registry.store_rows(address, record, order_id, list(zip(ends_s, repeat(set_index), contents)))
    registry.save(address, record)


def has_gap(edges: Sequence[int]) -> bool:
    """Return whether there is more than one span."""
    return len(edges) > 2


def find_old_gap(
    registry: MeterRegistry, record: pb.MeterRecord, order_id: int, set_index: int
) -> pb.LoadProfileReq | None:
    """Return a request for the newest missing intervals that the endpoint does not track, if any."""
    edges = record.held[set_index].edges
    if not has_gap(edges):
        return None
    length_s = registry.orders[order_id].config.interval_s[set_index]
    tracked_after_s = edges[-1] - MAP_BITS * length_s
    # The end of each span but the last, from the newest.
    for at in range(len(edges) - 3, 0, -2):
        after_s = edges[at]
        until_s = min(edges[at + 1], tracked_after_s)
        if until_s > after_s:
            after_s = max(after_s, until_s - _MOST_INTERVALS_ASKED * length_s)
            return pb.LoadProfileReq(set=set_index + 1, after=after_s, until=until_s, fillsGap=True)
    return None


def is_read_rarely(registry: MeterRegistry, order_id: int, set_index: int) -> bool:
    """Return whether one request after each report would be too few ever to catch up."""
    config, order = registry.orders[order_id]
    if set_index >= len(order.loadProfilePeriods):
        return False
    return order.loadProfilePeriods[set_index] > _MOST_INTERVALS_ASKED * config.interval_s[set_index]


def cover(edges: MutableSequence[int], after_s: int, until_s: int) -> None:
    """Add a span to `edges`, and merge it with those it touches. With too many gaps, give up the oldest."""
    if edges and edges[-1] == after_s:
        edges[-1] = until_s
        return
    # An even position is outside every span, so there the new span's own edge is needed.
    low = bisect_left(edges, after_s)
    high = bisect_right(edges, until_s)
    merged = list(edges[:low])
    if low % 2 == 0:
        merged.append(after_s)
    if high % 2 == 0:
        merged.append(until_s)
    merged.extend(edges[high:])
    if len(merged) > _MOST_EDGES:
        del merged[1:3]  # this joins the first two spans
    del edges[:]
    edges.extend(merged)
