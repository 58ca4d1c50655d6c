"""Load profile reports. Each interval is stored once, and old gaps are asked for."""

from bisect import bisect_left, bisect_right
from collections.abc import MutableSequence

from emcm.controller.metering.meter_registry import MeterRegistry, Rows
from emcm.protocols.metering import MAP_BITS
from emcm.protocols.pb import metering_pb2 as pb

_MOST_EDGES = 512
_MOST_ASKED = 16


def on_load_profile(
    office: MeterRegistry, address: int, record: pb.MeterRecord, report: pb.LoadProfileReport
) -> Rows:
    """All of its rows, though only the new ones are stored."""
    length_s, edges = office.orders[report.orderId][0].interval_s[report.set], record.held[report.set].edges
    rows, new = [], []
    for interval in report.intervals:
        end_s, interval.back = report.time - interval.back * length_s, 0
        rows.append((end_s, report.set, interval.SerializeToString()))
        if bisect_left(edges, end_s) % 2 == 0:
            new.append(rows[-1])
            cover(edges, end_s - length_s, end_s)
    office.store_rows(address, record, report.orderId, new)
    return rows


def old_gap(
    office: MeterRegistry, record: pb.MeterRecord, order_id: int, set_: int
) -> pb.LoadProfileReq | None:
    """The newest part of a gap that is beyond the endpoint's own map."""
    edges = record.held[set_].edges
    if len(edges) < 4:
        return None
    length_s = office.orders[order_id][0].interval_s[set_]
    horizon_s = edges[-1] - MAP_BITS * length_s
    for at in range(len(edges) - 3, 0, -2):
        after_s, until_s = edges[at], min(edges[at + 1], horizon_s)
        if until_s > after_s:
            after_s = max(after_s, until_s - _MOST_ASKED * length_s)
            return pb.LoadProfileReq(set=set_ + 1, after=after_s, until=until_s, fillsGap=True)
    return None


def is_read_rarely(office: MeterRegistry, order_id: int, set_: int) -> bool:
    """Whether one request after each report would be too few ever to catch up."""
    config, order = office.orders[order_id]
    return any(
        period_s > _MOST_ASKED * config.interval_s[set_]
        for period_s in order.loadProfilePeriods[set_ : set_ + 1]
    )


def cover(edges: MutableSequence[int], after_s: int, until_s: int) -> None:
    """Add a span. With too many gaps, the oldest are given up."""
    if edges and edges[-1] == after_s:
        edges[-1] = until_s
        return
    low, high = bisect_left(edges, after_s), bisect_right(edges, until_s)
    merged = [*edges[:low], *[after_s] * (low % 2 == 0), *[until_s] * (high % 2 == 0), *edges[high:]]
    del edges[:]
    edges.extend(merged if len(merged) <= _MOST_EDGES else merged[:1] + merged[3:])
