"""A record of the program streams, put together from the frames on the air alone."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from emcm.fleet.fleet import Fleet
from emcm.protocols.usp import frames
from emcm.protocols.usp.frames import PROGRAM, FrameKind, ReceiveStatus, UspFrame

_ERRORS = 8


@dataclass(slots=True)
class Acknowledged:
    standing: int = ReceiveStatus.RECEIVING
    held: int = 0


@dataclass(slots=True)
class _Message:
    total: int
    parts: dict[int, bytes] = field(default_factory=dict)


class RadioObserver:
    def __init__(self, fleet: Fleet, complain: Callable[[int, str], None]) -> None:
        self._complain = complain
        self.requests: dict[int, bytes] = {}  # and aborts, by number
        # By direction (True: the endpoint spoke), endpoint and number.
        self.acknowledged: dict[tuple[bool, int, int], Acknowledged] = {}
        # By number: the fragments sent down after all whom they were sent to had acknowledged them.
        self.resent: Counter[int] = Counter()
        self.on_answer: Callable[[int, int, bytes], None] = lambda address, mark, message: None
        self.on_delivered: Callable[[int, int], None] = lambda address, number: None
        self._arriving: dict[tuple[int, int], _Message] = {}
        for cell in fleet.radio.cells:
            cell.access_point.down.watchers.append(self._down)
            cell.access_point.up.watchers.append(self._up)

    def standing(self, address: int, number: int) -> int:
        """What the endpoint has said of a downlink message."""
        return self.acknowledged.get((True, address, number), Acknowledged()).standing

    def _down(self, addresses: Sequence[int], raw: bytes) -> None:
        frame = frames.decode(raw)
        if frame is None or frame.stream != PROGRAM:
            return
        if frame.kind == FrameKind.STATUS:
            self._status(False, addresses[0], frame)
        elif frame.kind == FrameKind.DATA:
            if all(self._has_acknowledged(address, frame) for address in addresses):
                self.resent[frame.number] += 1
            if (message := self._join(-1, frame)) is not None:
                self.requests[frame.number] = message

    def _has_acknowledged(self, address: int, fragment: UspFrame) -> bool:
        known = self.acknowledged.get((True, address, fragment.number))
        return known is not None and bool(known.held >> fragment.index & 1)

    def _up(self, addresses: Sequence[int], raw: bytes) -> None:
        frame, address = frames.decode(raw), addresses[0]
        if frame is None:
            return
        if frame.kind == FrameKind.DATA and frame.stream == _ERRORS and frame.total == 1:
            self.on_answer(address, 0, frame.body)
        elif frame.stream == PROGRAM and frame.kind == FrameKind.STATUS:
            self._status(True, address, frame)
        elif (
            frame.stream == PROGRAM
            and frame.kind == FrameKind.DATA
            and (message := self._join(address, frame))
        ):
            self.on_answer(address, frame.mark, message)

    def _join(self, sender: int, frame: UspFrame) -> bytes | None:
        message = self._arriving.setdefault((sender, frame.number), _Message(frame.total))
        if message.parts.setdefault(frame.index, frame.body) != frame.body or message.total != frame.total:
            self._complain(sender, f"the number {frame.number} was used for two messages")
        if len(message.parts) != message.total:
            return None
        return b"".join(message.parts[index] for index in sorted(message.parts))

    def _status(self, by_endpoint: bool, address: int, frame: UspFrame) -> None:
        known = self.acknowledged.setdefault((by_endpoint, address, frame.number), Acknowledged())
        standing, held = ReceiveStatus(frame.index), frames.from_bitmap(frame.body)
        who = "the endpoint" if by_endpoint else "the controller"
        if known.standing >= ReceiveStatus.DELIVERED and standing != known.standing:
            said = f"{ReceiveStatus(known.standing).name}, and later {standing.name}"
            self._complain(address, f"{who} said that message {frame.number} was {said}")
        elif standing < ReceiveStatus.DELIVERED and known.held & ~held:
            self._complain(address, f"{who} acknowledged fragments of message {frame.number}, and lost them")
        newly_delivered = standing == ReceiveStatus.DELIVERED != known.standing
        known.standing, known.held = standing, held
        if by_endpoint and newly_delivered:
            self.on_delivered(address, frame.number)
