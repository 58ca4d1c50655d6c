"""The invariants of the program streams, checked from the frames on the radio alone."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from emcm.fleet.fleet import RunningFleet
from emcm.protocols.usp import frames
from emcm.protocols.usp.frames import (
    BLOCK_FRAGMENTS,
    PROGRAM,
    REPAIR_LABEL,
    FrameKind,
    ReceiveStatus,
    UspFrame,
)
from emcm.protocols.usp.repair import label_of

_ERROR_STREAM = 8
# Stands in for an endpoint's id, as the sender of downlink messages.
_CONTROLLER = -1


@dataclass(slots=True)
class Acknowledged:
    """What a receiver has said of one message: its status, and a bitmap of the fragments that it holds."""

    status: int = ReceiveStatus.RECEIVING
    held: int = 0


@dataclass(slots=True)
class _Message:
    total: int
    parts: dict[int, bytes] = field(default_factory=dict)


class RadioObserver:
    """Puts requests and answers together from frames, and checks that no acknowledgement is taken back."""

    def __init__(self, fleet: RunningFleet, report: Callable[[int, str], None]) -> None:
        self._report = report
        self.requests: dict[int, bytes] = {}  # and aborts, by number
        # By direction (True: the endpoint spoke), endpoint and number.
        self.acknowledged: dict[tuple[bool, int, int], Acknowledged] = {}
        # By number: the fragments sent down after all whom they were sent to had acknowledged them.
        # A repair fragment counts if its round has already had as many as any of them lacks in its block.
        self.resent: Counter[int] = Counter()
        self.on_answer: Callable[[int, int, bytes], None] = lambda address, mark, message: None
        self.on_delivered: Callable[[int, int], None] = lambda address, number: None
        self._arriving: dict[tuple[int, int], _Message] = {}
        # By a multicast's first receiver and its number: this round's repair fragments for each block.
        self._repairs_in_round: dict[tuple[int, int], Counter[int]] = {}
        # By a message's number and a repair fragment's label: the endpoints that it has been sent to.
        self._repair_sent_to: dict[tuple[int, bytes], set[int]] = {}
        for cell in fleet.radio.cells:
            cell.access_point.down.watchers.append(self._on_downlink)
            cell.access_point.up.watchers.append(self._on_uplink)

    def status(self, address: int, number: int) -> int:
        """Return what the endpoint has said of a downlink message."""
        return self.acknowledged.get((True, address, number), Acknowledged()).status

    def _on_downlink(self, addresses: Sequence[int], raw: bytes) -> None:
        frame = frames.decode(raw)
        if frame is None or frame.stream != PROGRAM:
            return
        if frame.kind == FrameKind.STATUS:
            self._on_status(False, addresses[0], frame)
        elif frame.kind == FrameKind.DATA:
            if all(self._has_acknowledged(address, frame) for address in addresses):
                self.resent[frame.number] += 1
            if (message := self._add_fragment(_CONTROLLER, frame)) is not None:
                self.requests[frame.number] = message
        elif frame.kind == FrameKind.REPAIR:
            self._on_repair(addresses, frame)
        ends_a_round = frame.token and frame.kind != FrameKind.STATUS
        if ends_a_round:
            self._repairs_in_round.pop((addresses[0], frame.number), None)

    def _on_repair(self, addresses: Sequence[int], frame: UspFrame) -> None:
        """Check that a repair fragment is new to its receivers, and count it if none of them needs it."""
        sent_to = self._repair_sent_to.setdefault((frame.number, label_of(frame.body)), set())
        if again := sent_to.intersection(addresses):
            self._report(min(again), f"a repair fragment of message {frame.number} was sent twice")
        sent_to.update(addresses)

        block, _, _ = REPAIR_LABEL.unpack_from(frame.body)
        in_round = self._repairs_in_round.setdefault((addresses[0], frame.number), Counter())
        in_round[block] += 1
        if all(self._count_lacking(address, frame, block) < in_round[block] for address in addresses):
            self.resent[frame.number] += 1

    def _count_lacking(self, address: int, frame: UspFrame, block: int) -> int:
        """Return how many fragments of one block of the frame's message an endpoint has not acknowledged."""
        known = self.acknowledged.get((True, address, frame.number), Acknowledged())
        if known.status >= ReceiveStatus.DELIVERED:
            return 0
        indices = range(frame.total)[block * BLOCK_FRAGMENTS :][:BLOCK_FRAGMENTS]
        return sum(not known.held >> index & 1 for index in indices)

    def _has_acknowledged(self, address: int, fragment: UspFrame) -> bool:
        known = self.acknowledged.get((True, address, fragment.number))
        return known is not None and bool(known.held >> fragment.index & 1)

    def _on_uplink(self, addresses: Sequence[int], raw: bytes) -> None:
        frame = frames.decode(raw)
        address = addresses[0]
        if frame is None:
            return
        if frame.kind == FrameKind.DATA and frame.stream == _ERROR_STREAM and frame.total == 1:
            self.on_answer(address, 0, frame.body)
        elif frame.stream == PROGRAM and frame.kind == FrameKind.STATUS:
            self._on_status(True, address, frame)
        elif frame.stream == PROGRAM and frame.kind == FrameKind.DATA:
            message = self._add_fragment(address, frame)
            if message:
                self.on_answer(address, frame.mark, message)

    def _add_fragment(self, sender: int, frame: UspFrame) -> bytes | None:
        """Add a fragment to its message, and return the message if it is whole."""
        message = self._arriving.setdefault((sender, frame.number), _Message(frame.total))
        if message.parts.setdefault(frame.index, frame.body) != frame.body or message.total != frame.total:
            self._report(sender, f"the number {frame.number} was used for two messages")
        if len(message.parts) != message.total:
            return None
        return b"".join(message.parts[index] for index in sorted(message.parts))

    def _on_status(self, by_endpoint: bool, address: int, frame: UspFrame) -> None:
        """Check a status frame against what that receiver has said before."""
        known = self.acknowledged.setdefault((by_endpoint, address, frame.number), Acknowledged())
        status = ReceiveStatus(frame.index)
        held = frames.from_bitmap(frame.body)
        who = "the endpoint" if by_endpoint else "the controller"
        if known.status >= ReceiveStatus.DELIVERED and status != known.status:
            said = f"{ReceiveStatus(known.status).name}, and later {status.name}"
            self._report(address, f"{who} said that message {frame.number} was {said}")
        elif status < ReceiveStatus.DELIVERED and known.held & ~held:
            self._report(address, f"{who} acknowledged fragments of message {frame.number}, and lost them")
        newly_delivered = status == ReceiveStatus.DELIVERED and known.status != status
        known.status = status
        known.held = held
        if by_endpoint and newly_delivered:
            self.on_delivered(address, frame.number)
