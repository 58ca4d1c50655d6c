"""Load profile reads. A map of the newest intervals says which have yet to arrive.

An interval that is due and can't be read is sent as skipped, so that no gap goes unexplained.
"""

from functools import partial

from emcm.client.errors import MeterError
from emcm.client.load_profile import LoadProfileReader, fill_report
from emcm.client.meter_config import ProfileSetConfig
from emcm.client.profile_blocks import ProfileInterval
from emcm.endpoint.metering.context import NEVER, FeatureContext
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.kernel.errors import InputError
from emcm.protocols.c1219 import config as ids
from emcm.protocols.metering import MAP_BITS, PROFILE
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import RECONFIGURED, SKIPPED

_ALL = (1 << MAP_BITS) - 1
_STATUS = (ids.PROFILE_STATUS,)
_MAP_NAMES, _ANCHOR_NAMES = ([f"{name}_{number}" for number in range(4)] for name in ("sent", "anchors"))


class _Map:
    __slots__ = ("due_after_s", "newest_s", "since_s", "travelling", "unsent")

    def __init__(self, saved: pb.SentMap) -> None:
        self.since_s, self.newest_s, self.unsent = saved.since, saved.newest, int.from_bytes(saved.unsent)
        self.due_after_s = saved.dueAfter or saved.since
        self.travelling = False

    def saved(self) -> pb.SentMap:
        unsent = self.unsent.to_bytes((self.unsent.bit_length() + 7) // 8)
        return pb.SentMap(since=self.since_s, newest=self.newest_s, unsent=unsent, dueAfter=self.due_after_s)

    def successor(self, authority: pb.Authority, length_s: int) -> "_Map":
        """The map for a new configuration. It takes over every interval that this one has not delivered."""
        if self.since_s:
            delivered_s = max(self.due_after_s, self.newest_s - self.unsent.bit_length() * length_s)
        else:
            delivered_s = authority.began
        return _Map(pb.SentMap(since=authority.since, dueAfter=delivered_s))

    def move_to(self, newest_s: int, length_s: int) -> None:
        added = min(-((max(self.newest_s, self.due_after_s) - newest_s) // length_s), MAP_BITS)
        if added > 0:
            self.unsent = (self.unsent << added | (1 << added) - 1) & _ALL
        self.newest_s = max(newest_s, self.newest_s)

    def mark_sent(self, ends: list[int], length_s: int) -> None:
        for end_s in ends:
            if end_s <= self.newest_s:
                self.unsent &= ~(1 << min((self.newest_s - end_s) // length_s, MAP_BITS))


class LoadProfile(Duty):
    __slots__ = ("_maps",)

    takes = ("loadProfile",)

    def __init__(self, kit: FeatureContext) -> None:
        super().__init__(kit)
        self._maps: dict[int, _Map] = {}

    def next_s(self, after_s: int) -> int:
        periods = self.kit.order.loadProfilePeriods
        return min([self.kit.next_poll_s(period_s, after_s) for period_s in periods], default=NEVER)

    async def work(self, visit: MeterSession) -> None:
        """Report each set that is due. One that can't be read does not hold up the others."""
        kit, status, errors = self.kit, b"", []
        for number, period_s in enumerate(kit.order.loadProfilePeriods):
            recorder = visit.survey.recorders.get(number)
            if recorder is not None and kit.next_poll_s(period_s, self.due_s - 1) <= visit.now_s:
                status = status or (await visit.tables.read_each(_STATUS))[ids.PROFILE_STATUS]
                try:
                    await self._report(visit, recorder, status, 2 * -(-period_s // recorder.interval_s))
                except MeterError as error:
                    errors.append(error)
        if errors:
            raise errors[0]

    async def serve(self, request: pb.Request, visit: MeterSession) -> pb.Answer:
        kit, asked = self.kit, request.loadProfile
        kit.require_order()
        if (recorder := visit.survey.recorders.get((asked.set or 1) - 1)) is None:
            lacks = f"load profile set {asked.set or 1}" if visit.survey.recorders else "load profile"
            raise InputError(f"this meter has no {lacks}")
        length_s, most = (
            recorder.interval_s,
            MAP_BITS if asked.fillsGap else kit.setting("profile_read_limit"),
        )
        if (count := asked.until // length_s - asked.after // length_s) > most:
            raise InputError(f"the range has {count} intervals, and a read takes at most {most}")
        profile, sent = await self._open(visit, recorder, await visit.tables.read(ids.PROFILE_STATUS))
        until_s = min(sent.newest_s, asked.until - (asked.until - sent.newest_s) % length_s)
        found = await self._read(profile, asked.after, until_s)
        if asked.fillsGap:
            found |= self._gaps(recorder, found, asked.after, until_s)
        answer = pb.Answer(loadProfile=self._to_report(recorder, found).loadProfile)
        if asked.after < self._changed_s:
            answer.reason = "intervals from before the meter's configuration changed are left out"
        return answer

    @property
    def _changed_s(self) -> int:
        """When the meter or its configuration was last found to have changed, or 0 if it never was."""
        authority = self.kit.authority
        return authority.since if authority.changed else 0

    async def _read(
        self, profile: LoadProfileReader, after_s: int, until_s: int
    ) -> dict[int, ProfileInterval]:
        """Those that the meter has. Any from before a change may have other constants, and are left out."""
        after_s = max(after_s, self._changed_s)
        if after_s >= until_s:
            return {}
        await profile.reach_back(after_s)
        return await profile.read(after_s, until_s)

    def _gaps(
        self, recorder: ProfileSetConfig, found: dict[int, ProfileInterval], after_s: int, until_s: int
    ) -> dict[int, ProfileInterval]:
        """A skipped interval for each one of a span that was not found."""
        gaps, channels = {}, len(recorder.sums)
        for end_s in range(until_s, after_s, -recorder.interval_s):
            if end_s not in found:
                status = RECONFIGURED if end_s <= self._changed_s else 0
                gaps[end_s] = ProfileInterval([0] * channels, status, [SKIPPED] * channels)
        return gaps

    async def _open(
        self, visit: MeterSession, recorder: ProfileSetConfig, status: bytes
    ) -> tuple[LoadProfileReader, _Map]:
        kit, number, since_s = self.kit, recorder.number, self.kit.authority.since
        sent = self._maps.get(number) or _Map(kit.load(_MAP_NAMES[number], pb.SentMap))
        if sent.since_s != since_s:
            sent = sent.successor(kit.authority, recorder.interval_s)
        anchors = kit.load(_ANCHOR_NAMES[number], pb.Anchors) if sent.newest_s else pb.Anchors()
        self._maps[number], profile = (
            sent,
            LoadProfileReader(visit.tables, visit.survey, recorder, status, anchors),
        )
        sent.move_to(await profile.catch_up(sent.newest_s, since_s), recorder.interval_s)
        visit.later.append(partial(self._save, number, sent, anchors))
        return profile, sent

    async def _report(
        self, visit: MeterSession, recorder: ProfileSetConfig, status: bytes, most: int
    ) -> None:
        (profile, sent), length_s = await self._open(visit, recorder, status), recorder.interval_s
        found: dict[int, ProfileInterval] = {}
        # These have no values, and so do not count towards `most`.
        gaps: dict[int, ProfileInterval] = {}
        unsent = 0 if sent.travelling else sent.unsent
        while unsent and len(found) < most:
            # The newest run of unsent intervals.
            age = (unsent & -unsent).bit_length() - 1
            count = min((~(unsent >> age) & (unsent >> age) + 1).bit_length() - 1, most - len(found))
            until_s, run = sent.newest_s - age * length_s, (1 << count) - 1 << age
            after_s = until_s - count * length_s
            found |= await self._read(profile, after_s, until_s)
            gaps |= self._gaps(recorder, found, after_s, until_s)
            unsent &= ~run
        if found or gaps:
            visit.later.append(partial(self._send, recorder, sent, found | gaps))

    def _save(self, number: int, sent: _Map, anchors: pb.Anchors) -> None:
        self.kit.save(_MAP_NAMES[number], sent.saved())
        self.kit.save(_ANCHOR_NAMES[number], anchors)

    def _send(self, recorder: ProfileSetConfig, sent: _Map, found: dict[int, ProfileInterval]) -> None:
        on_end = partial(self._ended, sent, list(found), recorder.interval_s)
        sent.travelling = self.kit.post.send(PROFILE, self._to_report(recorder, found), on_end)

    @staticmethod
    def _ended(sent: _Map, ends: list[int], length_s: int, delivered: bool) -> None:
        # The next read saves this. A boot before that costs a repeat, which the controller knows.
        sent.travelling = False
        if delivered:
            sent.mark_sent(ends, length_s)

    def _to_report(self, recorder: ProfileSetConfig, found: dict[int, ProfileInterval]) -> pb.Report:
        report = pb.Report()
        report.loadProfile.orderId, report.loadProfile.set = self.kit.authority.orderId, recorder.number
        fill_report(report.loadProfile, found, recorder.interval_s)
        return report
