"""Reports on their way to the uplink's buffers. Those that must arrive wait on disk."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from emcm.endpoint.stored import REPORTS
from emcm.endpoint.uplink import LARGEST_MESSAGE, Uplink
from emcm.kernel.clock import MILLISECOND, Clock
from emcm.kernel.store import Row
from emcm.links.usp.station import Station
from emcm.protocols import ota
from emcm.protocols.metering import REPORT
from emcm.protocols.pb import metering_pb2 as pb

# It is told whether the report was delivered.
OnEnd = Callable[[bool], None]

# On each stream.
_MOST_ON_DISK = 104
_MOST_IN_MEMORY = 8
_PART_OVERHEAD = ota.HEADER_SIZE + 16


@dataclass(slots=True, eq=False)
class QueuedReport:
    """An encoded report, and how far its sending has got."""

    stream: int
    # 0 unless it is on disk.
    serial: int
    payload: bytes
    on_end: OnEnd | None = None
    # A report that is too large for its stream goes in parts.
    next_part: int = 0
    is_in_flight: bool = False

    @property
    def kind(self) -> str:
        """The name of its field of `Report`, such as `billing`."""
        return str(pb.Report.FromString(self.payload).WhichOneof("kind"))

    @property
    def has_begun(self) -> bool:
        return self.is_in_flight or self.next_part > 0

    def next_message(self) -> tuple[bytes, bool]:
        """Return what to send next, and whether that is the last part."""
        largest = LARGEST_MESSAGE[self.stream]
        if len(self.payload) + ota.HEADER_SIZE <= largest:
            return ota.seal(REPORT, self.payload), True
        size = largest - _PART_OVERHEAD
        total = (len(self.payload) + size - 1) // size
        start = self.next_part * size
        part = pb.Part(index=self.next_part, total=total, content=self.payload[start : start + size])
        return ota.seal(REPORT, pb.Report(part=part).SerializeToString()), self.next_part == total - 1


class ReportQueue:
    """Sends each stream's reports in order, one at a time."""

    __slots__ = ("_clock", "_last_serial", "_reports", "_station", "_uplink", "dropped")

    def __init__(self, clock: Clock, station: Station, uplink: Uplink, stored: list[Row]) -> None:
        self._clock = clock
        self._station = station
        self._uplink = uplink
        self._reports = [QueuedReport(stream, serial, payload) for serial, stream, payload in stored]
        self._last_serial = max((queued.serial for queued in self._reports), default=0)
        # How many reports have been given up since the boot.
        self.dropped = 0

    @property
    def is_empty(self) -> bool:
        """Whether every report has arrived, or has been given up."""
        return not self._reports

    def send_once(self, stream: int, report: pb.Report, on_end: OnEnd | None = None) -> bool:
        """Queue a report in memory, to be tried once. Returns False if it was dropped for want of room."""
        if len(self._reports) >= _MOST_IN_MEMORY and self._count_in_memory(stream) >= _MOST_IN_MEMORY:
            self.dropped += 1
            return False
        self._reports.append(QueuedReport(stream, 0, report.SerializeToString(), on_end))
        self.send_waiting()
        return True

    def send_until_delivered(self, stream: int, report: pb.Report, on_end: OnEnd | None = None) -> None:
        """Store a report, and send it until it arrives, through syncs and boots. A boot forgets `on_end`."""
        # The serial comes from the time, so that it also rises across boots.
        report.serial = self._last_serial = max(self._last_serial + 1, self._clock.now_us // MILLISECOND)
        payload = report.SerializeToString(deterministic=True)
        self._reports.append(QueuedReport(stream, report.serial, payload, on_end))
        self._station.journal.put(REPORTS, (self._station.address, report.serial, stream, payload))

        not_begun = [
            each for each in self._reports if each.stream == stream and each.serial and not each.has_begun
        ]
        if len(not_begun) > _MOST_ON_DISK:
            # A billing report goes first, as a later register reading makes up for a lost one.
            self._remove(next((each for each in not_begun if each.kind == "billing"), not_begun[0]))
            self.dropped += 1
        self.send_waiting()

    def adopt(self, stream: int, kind: str, on_end: OnEnd) -> list[pb.Report]:
        """Return the stored reports of a kind, after a boot. Only the first stays queued, with `on_end`."""
        stored = self._of_kind(stream, kind)
        for queued in stored[1:]:
            self._remove(queued)
        if stored:
            stored[0].on_end = on_end
        return [pb.Report.FromString(queued.payload) for queued in stored]

    def drop_stale(self, stream: int, kind: str) -> None:
        """Drop the reports of a kind that have not begun to leave, as a newer one is to take their place."""
        for queued in self._of_kind(stream, kind):
            if not queued.has_begun:
                self._remove(queued)
                self.dropped += 1

    def has_waiting(self, stream: int, kind: str | None = None) -> bool:
        """Return whether a report of a stream, or one of that `kind`, has yet to arrive."""
        if not self._reports:
            return False
        return any(each.stream == stream and (kind is None or each.kind == kind) for each in self._reports)

    def send_waiting(self) -> None:
        """Offer the uplink the oldest report of each stream, unless that is on its way already."""
        streams_seen = []
        for queued in self._reports:
            if queued.stream in streams_seen:
                continue
            streams_seen.append(queued.stream)
            if not queued.is_in_flight:
                message, is_last_part = queued.next_message()
                on_end = partial(self._on_message_end, queued, is_last_part)
                queued.is_in_flight = self._uplink.send(queued.stream, message, on_end)

    def _count_in_memory(self, stream: int) -> int:
        return sum(each.stream == stream and not each.serial for each in self._reports)

    def _of_kind(self, stream: int, kind: str) -> list[QueuedReport]:
        return [each for each in self._reports if each.stream == stream and each.kind == kind]

    def _on_message_end(self, queued: QueuedReport, is_last_part: bool, delivered: bool) -> None:
        queued.is_in_flight = False
        queued.next_part = queued.next_part + 1 if delivered else 0
        finished = delivered and is_last_part
        abandoned = not delivered and not queued.serial
        if abandoned:
            self.dropped += 1
        if finished or abandoned:
            self._remove(queued)
            if queued.on_end is not None:
                queued.on_end(delivered)

    def _remove(self, queued: QueuedReport) -> None:
        self._reports.remove(queued)
        if queued.serial:
            self._station.journal.delete(REPORTS, (self._station.address, queued.serial))
