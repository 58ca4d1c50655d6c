"""Reports on their way to the uplink's buffers. Those that must arrive wait on disk."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from emcm.endpoint.feature import Parts
from emcm.endpoint.stored import LETTERS
from emcm.endpoint.uplink import LARGEST
from emcm.kernel.clock import MILLISECOND
from emcm.kernel.store import Row
from emcm.protocols import ota
from emcm.protocols.metering import REPORT
from emcm.protocols.pb import metering_pb2 as pb

OnEnd = Callable[[bool], None]

# On each stream: a day of fast billing, and a little more.
_MOST_KEPT = 104
_MOST_IN_MEMORY = 8
_PART_OVERHEAD = ota.HEADER_SIZE + 16


@dataclass(slots=True, eq=False)
class QueuedReport:
    stream: int
    serial: int  # 0 unless it is on disk
    payload: bytes
    on_end: OnEnd | None = None
    part: int = 0
    travelling: bool = False

    def message(self) -> tuple[bytes, bool]:
        """What to send next, and whether that is the last."""
        payload, largest = self.payload, LARGEST[self.stream]
        if len(payload) + ota.HEADER_SIZE <= largest:
            return ota.seal(REPORT, payload), True
        size = largest - _PART_OVERHEAD
        total, content = -(-len(payload) // size), payload[self.part * size : (self.part + 1) * size]
        part = pb.Report(part=pb.Part(index=self.part, total=total, content=content))
        return ota.seal(REPORT, part.SerializeToString()), self.part == total - 1


class ReportQueue:
    __slots__ = ("_letters", "_parts", "_serial", "dropped")

    def __init__(self, parts: Parts, kept: list[Row]) -> None:
        self._parts = parts
        self._letters = [QueuedReport(stream, serial, payload) for serial, stream, payload in kept]
        self._serial = max((letter.serial for letter in self._letters), default=0)
        self.dropped = 0

    def send(self, stream: int, report: pb.Report, on_end: OnEnd | None = None) -> bool:
        """It is tried once. False if it was dropped, for want of room."""
        if (
            self._letters
            and sum(x.stream == stream and not x.serial for x in self._letters) >= _MOST_IN_MEMORY
        ):
            self.dropped += 1
            return False
        self._letters.append(QueuedReport(stream, 0, report.SerializeToString(), on_end))
        self.pump()
        return True

    def keep(self, stream: int, report: pb.Report, on_end: OnEnd | None = None) -> None:
        """It is sent until it arrives, through syncs and boots. `on_end` does not outlive a boot."""
        parts = self._parts
        # From the time, so that it also rises across boots.
        report.serial = self._serial = max(self._serial + 1, parts.site.clock.now_us // MILLISECOND)
        letter = QueuedReport(stream, report.serial, report.SerializeToString(deterministic=True), on_end)
        self._letters.append(letter)
        parts.station.journal.put(LETTERS, (parts.address, letter.serial, stream, letter.payload))
        waiting = [
            x for x in self._letters if x.stream == stream and x.serial and not (x.travelling or x.part)
        ]
        if len(waiting) > _MOST_KEPT:
            # A later register reading makes up for a lost one.
            self._remove(next((x for x in waiting if _kind(x) == "billing"), waiting[0]))
            self.dropped += 1
        self.pump()

    def holds(self, stream: int, kind: str | None = None) -> bool:
        return any(x.stream == stream and (kind is None or _kind(x) == kind) for x in self._letters)

    def pump(self) -> None:
        seen = []
        for letter in self._letters:
            if letter.stream not in seen:
                seen.append(letter.stream)
                if not letter.travelling:
                    message, is_last = letter.message()
                    hear = partial(self._hear, letter, is_last)
                    letter.travelling = self._parts.uplink.send(letter.stream, message, hear)

    def _hear(self, letter: QueuedReport, is_last: bool, delivered: bool) -> None:
        letter.travelling, letter.part = False, letter.part + 1 if delivered else 0
        if is_last if delivered else not letter.serial:
            self._remove(letter)
            self.dropped += not delivered
            if letter.on_end is not None:
                letter.on_end(delivered)

    def _remove(self, letter: QueuedReport) -> None:
        self._letters.remove(letter)
        if letter.serial:
            self._parts.station.journal.delete(LETTERS, (self._parts.address, letter.serial))


def _kind(letter: QueuedReport) -> str:
    return str(pb.Report.FromString(letter.payload).WhichOneof("kind"))
