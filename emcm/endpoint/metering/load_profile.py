"""Load profile reads. A map of the newest intervals says which have yet to arrive.

An interval that is due and can't be read is sent as skipped, so that no gap goes unexplained.
"""

from functools import partial

from emcm.client.errors import MeterError
from emcm.client.load_profile import LoadProfileReader, extend_anchors, fill_report
from emcm.client.meter_config import ProfileSetConfig
from emcm.client.profile_blocks import ProfileInterval
from emcm.endpoint.feature import NEVER, Feature, FeatureContext, RequestHandler, WithMeter
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.kernel.errors import InputError
from emcm.protocols.c1219 import config as ids
from emcm.protocols.metering import MAP_BITS, PROFILE
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import RECONFIGURED, SKIPPED

_WHOLE_MAP = (1 << MAP_BITS) - 1
_PROFILE_SETS = 4
# For each set, the names in the endpoint's memory of its map, and of the network times of its blocks.
_MAP_NAMES = [f"sent_{number}" for number in range(_PROFILE_SETS)]
_ANCHOR_NAMES = [f"anchors_{number}" for number in range(_PROFILE_SETS)]

# Intervals by the time of their end.
_Intervals = dict[int, ProfileInterval]


class _SentMap:
    """Which of one set's newest intervals have yet to reach the controller.

    Bit n of `unsent` stands for the interval that ended n intervals before `newest_s`.
    """

    __slots__ = ("due_after_s", "is_in_flight", "newest_s", "since_s", "unsent")

    def __init__(self, saved: pb.SentMap) -> None:
        # The `since` of the authority that this map is for.
        self.since_s = saved.since
        # Only intervals that end after this are to be sent.
        self.due_after_s = saved.dueAfter or saved.since
        self.newest_s = saved.newest
        self.unsent = int.from_bytes(saved.unsent)
        self.is_in_flight = False

    def to_message(self) -> pb.SentMap:
        unsent = self.unsent.to_bytes((self.unsent.bit_length() + 7) // 8)
        return pb.SentMap(since=self.since_s, newest=self.newest_s, unsent=unsent, dueAfter=self.due_after_s)

    def successor(self, authority: pb.Authority, length_s: int) -> "_SentMap":
        """Return the map for a new configuration. It takes over every interval that is not delivered."""
        if self.since_s:
            delivered_s = max(self.due_after_s, self.newest_s - self.unsent.bit_length() * length_s)
        else:
            delivered_s = authority.began
        return _SentMap(pb.SentMap(since=authority.since, dueAfter=delivered_s))

    def move_to(self, newest_s: int, length_s: int) -> None:
        """Add the intervals up to `newest_s`, as unsent. The oldest fall off the map."""
        new_s = newest_s - max(self.newest_s, self.due_after_s)
        added = min((new_s + length_s - 1) // length_s, MAP_BITS)
        if added > 0:
            added_bits = (1 << added) - 1
            self.unsent = (self.unsent << added | added_bits) & _WHOLE_MAP
        self.newest_s = max(newest_s, self.newest_s)

    def on_report_end(self, ends_s: list[int], length_s: int, delivered: bool) -> None:
        """Mark the intervals of a report as sent, if it was delivered.

        The next read saves this. A boot before that costs a repeat, which the controller recognises.
        """
        self.is_in_flight = False
        if not delivered:
            return
        for end_s in ends_s:
            if end_s <= self.newest_s:
                age = min((self.newest_s - end_s) // length_s, MAP_BITS)
                self.unsent &= ~(1 << age)


class LoadProfile(Feature):
    """Reports the new intervals of each load profile set, and reads a range of them on request."""

    __slots__ = ("_maps",)

    def __init__(self, context: FeatureContext) -> None:
        super().__init__(context)
        self._maps: dict[int, _SentMap] = {}

    def handlers(self) -> dict[str, RequestHandler]:
        return {"loadProfile": WithMeter(self._read_range)}

    def next_due_s(self, after_s: int) -> int:
        due_s = NEVER
        for period_s in self.metering.profile_periods_s:
            due_s = min(due_s, self.next_poll_s(period_s, after_s))
        return due_s

    async def run_scheduled(self, session: MeterSession) -> None:
        """Report each set that is due. One that can't be read does not hold up the others."""
        status = b""
        errors = []
        for number, period_s in enumerate(self.metering.profile_periods_s):
            profile_set = session.meter.profile_sets.get(number)
            if profile_set is None or self.next_poll_s(period_s, self.due_s - 1) > session.now_s:
                continue
            if not status:
                status = await session.tables.read_small(ids.PROFILE_STATUS)
            usual_count = (period_s + profile_set.interval_s - 1) // profile_set.interval_s
            try:
                await self._report_unsent(session, profile_set, status, most=2 * usual_count)
            except MeterError as error:
                errors.append(error)
        if errors:
            raise errors[0]

    def delivered_anchor(self, profile_set: ProfileSetConfig) -> pb.Anchor | None:
        """Return a set's newest anchor, if it ends at the newest interval, and none is left to deliver."""
        sent_map = self._maps.get(profile_set.number)
        since_s = self.metering.authority.since
        if sent_map is None or sent_map.unsent or sent_map.since_s != since_s or sent_map.newest_s <= since_s:
            return None
        anchors = self.metering.load(_ANCHOR_NAMES[profile_set.number], pb.Anchors).blocks
        if not anchors:
            return None
        newest = anchors[-1]
        end_s = newest.first + (newest.count - 1) * profile_set.interval_s
        return newest if newest.floor <= end_s == sent_map.newest_s else None

    def skip_delivered(self, profile_set: ProfileSetConfig, count: int, status: int) -> None:
        """Move on past the `count` intervals after `delivered_anchor`, as the controller has them already."""
        number = profile_set.number
        anchors = self.metering.load(_ANCHOR_NAMES[number], pb.Anchors)
        extend_anchors(anchors, profile_set, count, status)
        sent_map = self._maps[number]
        sent_map.newest_s += count * profile_set.interval_s
        self._save(number, sent_map, anchors)

    async def _report_unsent(
        self, session: MeterSession, profile_set: ProfileSetConfig, status: bytes, most: int
    ) -> None:
        """Read up to `most` unsent intervals, newest first, and send them once the session has ended."""
        reader, sent_map = await self._open(session, profile_set, status)
        length_s = profile_set.interval_s
        found: _Intervals = {}
        # These have no values, and so do not count towards `most`.
        gaps: _Intervals = {}
        unsent = 0 if sent_map.is_in_flight else sent_map.unsent
        while unsent and len(found) < most:
            age, run_length = _lowest_run(unsent)
            count = min(run_length, most - len(found))
            until_s = sent_map.newest_s - age * length_s
            after_s = until_s - count * length_s
            found |= await self._read(reader, after_s, until_s)
            gaps |= self._gaps(profile_set, found, after_s, until_s)
            run_bits = ((1 << count) - 1) << age
            unsent &= ~run_bits
        if found or gaps:
            session.after_end.append(partial(self._send, profile_set, sent_map, found | gaps))

    async def _read_range(self, request: pb.Request, session: MeterSession) -> pb.Answer:
        """Answer with the intervals of a span. For the controller's `fillsGap`, missing ones are skipped."""
        self.metering.require_order()
        asked = request.loadProfile
        set_number = asked.set or 1
        profile_set = session.meter.profile_sets.get(set_number - 1)
        if profile_set is None:
            lacks = f"load profile set {set_number}" if session.meter.profile_sets else "load profile"
            raise InputError(f"this meter has no {lacks}")
        length_s = profile_set.interval_s
        most = MAP_BITS if asked.fillsGap else self.metering.setting("profile_read_limit")
        count = asked.until // length_s - asked.after // length_s
        if count > most:
            raise InputError(f"the range has {count} intervals, and a read takes at most {most}")

        status = await session.tables.read(ids.PROFILE_STATUS)
        reader, sent_map = await self._open(session, profile_set, status)
        last_end_s = asked.until - (asked.until - sent_map.newest_s) % length_s
        until_s = min(sent_map.newest_s, last_end_s)
        found = await self._read(reader, asked.after, until_s)
        if asked.fillsGap:
            found |= self._gaps(profile_set, found, asked.after, until_s)
        answer = pb.Answer(loadProfile=self._to_report(profile_set, found).loadProfile)
        if asked.after < self._changed_s:
            answer.reason = "intervals from before the meter's configuration changed are left out"
        return answer

    @property
    def _changed_s(self) -> int:
        """When the meter or its configuration was last found to have changed, or 0 if it never was."""
        authority = self.metering.authority
        return authority.since if authority.changed else 0

    async def _open(
        self, session: MeterSession, profile_set: ProfileSetConfig, status: bytes
    ) -> tuple[LoadProfileReader, _SentMap]:
        """Return a reader of a set, and its map, both brought up to the meter's newest interval."""
        metering = self.metering
        number = profile_set.number
        since_s = metering.authority.since
        sent_map = self._maps.get(number) or _SentMap(metering.load(_MAP_NAMES[number], pb.SentMap))
        if sent_map.since_s != since_s:
            sent_map = sent_map.successor(metering.authority, profile_set.interval_s)
        anchors = metering.load(_ANCHOR_NAMES[number], pb.Anchors) if sent_map.newest_s else pb.Anchors()
        reader = LoadProfileReader(session.tables, session.meter, profile_set, status, anchors)
        self._maps[number] = sent_map
        sent_map.move_to(await reader.catch_up(sent_map.newest_s, since_s), profile_set.interval_s)
        session.after_end.append(partial(self._save, number, sent_map, anchors))
        return reader, sent_map

    async def _read(self, reader: LoadProfileReader, after_s: int, until_s: int) -> _Intervals:
        """Read the intervals of a span, but none from before a change: those may have other constants."""
        after_s = max(after_s, self._changed_s)
        if after_s >= until_s:
            return {}
        await reader.reach_back(after_s)
        return await reader.read(after_s, until_s)

    def _gaps(
        self, profile_set: ProfileSetConfig, found: _Intervals, after_s: int, until_s: int
    ) -> _Intervals:
        """Return a skipped interval for each one of a span that was not found."""
        channels = len(profile_set.adds_up)
        gaps = {}
        for end_s in range(until_s, after_s, -profile_set.interval_s):
            if end_s not in found:
                status = RECONFIGURED if end_s <= self._changed_s else 0
                gaps[end_s] = ProfileInterval([0] * channels, status, [SKIPPED] * channels)
        return gaps

    def _save(self, number: int, sent_map: _SentMap, anchors: pb.Anchors) -> None:
        self.metering.save(_MAP_NAMES[number], sent_map.to_message())
        self.metering.save(_ANCHOR_NAMES[number], anchors)

    def _send(self, profile_set: ProfileSetConfig, sent_map: _SentMap, intervals: _Intervals) -> None:
        report = self._to_report(profile_set, intervals)
        on_end = partial(sent_map.on_report_end, list(intervals), profile_set.interval_s)
        sent_map.is_in_flight = self.metering.reports.send_once(PROFILE, report, on_end)

    def _to_report(self, profile_set: ProfileSetConfig, intervals: _Intervals) -> pb.Report:
        report = pb.Report()
        content = report.loadProfile
        content.orderId = self.metering.authority.orderId
        content.set = profile_set.number
        fill_report(content, intervals, profile_set.interval_s)
        return report


def _lowest_run(bits: int) -> tuple[int, int]:
    """Return the place of the lowest set bit, and how many set bits in a row begin there."""
    lowest_set_bit = bits & -bits
    start = lowest_set_bit.bit_length() - 1
    run = bits >> start
    lowest_clear_bit = ~run & (run + 1)
    return start, lowest_clear_bit.bit_length() - 1
