"""One end of the link between the controller and one endpoint. Both ends run this same code."""

from collections import deque
from collections.abc import Collection
from typing import Protocol

from emcm.kernel.chance import draw
from emcm.kernel.clock import Timer
from emcm.kernel.errors import EmcmError
from emcm.kernel.store import Journal
from emcm.links.usp.radio_port import RadioPort
from emcm.links.usp.stream_store import SavedStreams, StreamStore
from emcm.links.usp.sync import EpochSync
from emcm.links.usp.transfer import Listener, Transfer, TransferEvent
from emcm.protocols.usp import frames
from emcm.protocols.usp.frames import ARRIVED, FLUSH, POLL, RECEIVING, RESUMABLE, STATUS, UspFrame
from emcm.protocols.usp.receiver import FragmentResult, StreamReceiver

_STALE, _UNCHANGED, _REFUSED, _STORED, _COMPLETE, _FLUSHED = FragmentResult
# On each non-resumable stream. Only orders for an endpoint that is away for long come near it.
_MOST_QUEUED = 64


class Application(Protocol):
    def on_fragment(self, address: int, fragment: UspFrame) -> None:
        """A new fragment is here, and its message is not whole yet."""

    def on_message(self, address: int, stream: int, number: int, mark: int, message: bytes) -> bool:
        """Return False to leave the message unread. Writes made here commit with its acknowledgement."""

    def on_sync(self, address: int) -> None:
        """The ends are in step again; the non-resumable streams start empty."""


class StreamBusyError(EmcmError):
    pass


class _Inlet:
    __slots__ = ("asked", "receiver", "refused", "timer", "token")

    def __init__(self, receiver: StreamReceiver) -> None:
        self.receiver = receiver
        self.asked: UspFrame | None = None  # the head of the latest frame, which a STATUS is about
        self.token = 0
        self.timer: Timer | None = None
        self.refused = False


class Station:
    __slots__ = (
        "_answers",
        "_application",
        "_inlets",
        "_ledger",
        "_numbers",
        "_queues",
        "_streams",
        "_sync",
        "_transfers",
        "address",
        "air",
        "journal",
    )

    def __init__(
        self,
        address: int,
        air: RadioPort,
        application: Application,
        *,
        streams: Collection[int],
        ledger: StreamStore,
        journal: Journal,
        saved: SavedStreams,
    ) -> None:
        """`streams` are those that this end receives on."""
        self.address, self.air, self.journal = address, air, journal
        self._application, self._streams, self._ledger = application, streams, ledger
        self._inlets = {stream: _Inlet(receiver) for stream, receiver in saved.receivers.items()}
        self._transfers: dict[int, Transfer] = {}
        self._queues: dict[int, deque[tuple[bytes, Listener]]] = {}
        self._numbers = self._answers = 0
        self._sync = EpochSync(self, saved.epoch)
        ledger.on_boot(address, saved)

    def close(self) -> None:
        """Fall silent, and tell nobody."""
        self._sync.close()
        for transfer in self._transfers.values():
            transfer.remove(self.address)
        for inlet in self._inlets.values():
            self.air.clock.cancel(inlet.timer)

    # Sending

    def join(self, transfer: Transfer, *, resumed: bool = False) -> None:
        """Become a receiver of a transfer on a resumable stream. Its number must be on disk by now."""
        current = self._transfers.get(transfer.stream)
        if current is not None:
            raise StreamBusyError(f"stream {transfer.stream} is still busy with message {current.number}")
        self._transfers[transfer.stream] = transfer
        transfer.add(self.address, resumed=resumed)

    def leave(self, stream: int) -> None:
        """Free a resumable stream: its transfer has ended, or is to be flushed or overtaken."""
        transfer = self._transfers.pop(stream, None)
        if transfer is not None:
            transfer.remove(self.address)

    def send(self, stream: int, message: bytes, listener: Listener) -> None:
        """Queue a message on a non-resumable stream. A full queue drops the oldest that has not left."""
        queue = self._queues.setdefault(stream, deque())
        queue.append((message, listener))
        if not self._sync.in_step:
            self._sync.ensure()
        elif len(queue) == 1:
            self._send_next(stream)
        if len(queue) > _MOST_QUEUED:
            _, dropped_listener = queue[1]
            del queue[1]
            dropped_listener(self.address, TransferEvent.DROPPED, 0)

    def waiting(self) -> dict[int, int]:
        """How many bytes each non-resumable stream that is busy has yet to deliver."""
        return {stream: sum(len(each) for each, _ in queue) for stream, queue in self._queues.items()}

    def sync(self) -> None:
        self._sync.begin()

    def hurry(self) -> None:
        """Cut the backoffs short: there is reason to think that the other end can be reached again."""
        for transfer in self._transfers.values():
            transfer.hurry()

    def _send_next(self, stream: int) -> None:
        message, listener = self._queues[stream][0]

        def hear(address: int, news: TransferEvent, held: int) -> None:
            if news in (TransferEvent.DELIVERED, TransferEvent.FAILED):
                del self._transfers[stream]
                self._queues[stream].popleft()
                if not self._queues[stream]:
                    del self._queues[stream]
                elif news is TransferEvent.DELIVERED:
                    self._send_next(stream)
            if news is TransferEvent.FAILED:
                self.sync()
            listener(address, news, held)

        self._numbers += 1
        transfer = Transfer(self.air, stream, self._numbers, self._sync.epoch, message, hear)
        self._transfers[stream] = transfer
        # The epoch that its frames name has to be on disk first.
        self.journal.then(self._launch, transfer)

    def _launch(self, transfer: Transfer) -> None:
        if self._transfers.get(transfer.stream) is transfer:
            transfer.add(self.address)

    # Receiving

    def receive(self, raw: bytes) -> None:
        frame = frames.decode(raw)
        if frame is None:
            return
        if frame.stream not in RESUMABLE and not self._sync.admits(frame):
            return
        if frame.kind == STATUS:
            transfer = self._transfers.get(frame.stream)
            if transfer is not None:
                transfer.on_status(self.address, frame)
        elif frame.stream in self._streams and frame.kind <= FLUSH:
            self._take(self._inlets.get(frame.stream) or self._open_inlet(frame.stream), frame)

    def partial(self, stream: int) -> StreamReceiver | None:
        """The receiver, if it holds a part of a message."""
        inlet = self._inlets.get(stream)
        return inlet.receiver if inlet is not None and inlet.receiver.parts else None

    def pause(self, stream: int) -> None:
        (self._inlets.get(stream) or self._open_inlet(stream)).receiver.paused = True

    def resume(self, stream: int) -> None:
        """End a pause, and offer again any message that was left unread."""
        inlet = self._inlets.get(stream)
        if inlet is None:
            return
        receiver = inlet.receiver
        receiver.paused = False
        if receiver.standing == ARRIVED:
            if not self._deliver(stream, receiver):
                return
            self._save(stream, receiver, receiver.number)
            inlet.asked = inlet.asked or UspFrame(POLL, stream, receiver.number, receiver.mark)
        elif not inlet.refused:
            return
        inlet.refused = False
        self._answer(inlet)

    def _open_inlet(self, stream: int) -> _Inlet:
        inlet = self._inlets[stream] = _Inlet(StreamReceiver())
        return inlet

    def _take(self, inlet: _Inlet, frame: UspFrame) -> None:
        receiver, stream = inlet.receiver, frame.stream
        unfinished = receiver.number if receiver.held else 0
        verdict = receiver.accept(frame)
        if verdict is _STALE:
            return
        if verdict is _REFUSED:
            inlet.refused = True
        elif verdict is _FLUSHED:
            self._save(stream, receiver, unfinished)
        elif verdict is not _UNCHANGED:
            if verdict is _STORED:
                self._application.on_fragment(self.address, frame)
            delivered = verdict is _COMPLETE and self._deliver(stream, receiver)
            if not delivered and stream in RESUMABLE:
                self._ledger.save_fragment(self.address, stream, receiver, frame.index)
            self._save(stream, receiver, unfinished if delivered or unfinished != receiver.number else 0)
        if frame.token or verdict is _COMPLETE or verdict is _REFUSED:
            inlet.asked = UspFrame(POLL, stream, frame.number, frame.mark, 0, 0, 0, frame.spread_ms)
        if frame.token or verdict is _COMPLETE:
            inlet.token = frame.token or inlet.token
            self._answer(inlet)

    def _deliver(self, stream: int, receiver: StreamReceiver) -> bool:
        message = receiver.message()
        taken = self._application.on_message(self.address, stream, receiver.number, receiver.mark, message)
        if taken:
            receiver.mark_delivered()
        return taken

    def _save(self, stream: int, receiver: StreamReceiver, done_with: int) -> None:
        if stream in RESUMABLE:
            self._ledger.save_receiver(self.journal, self.address, stream, receiver)
            if done_with:
                self.journal.then(self._ledger.release, self.address, stream, done_with)

    def _answer(self, inlet: _Inlet) -> None:
        if inlet.timer is not None or inlet.asked is None:
            return
        # The wait lets frames that the question overtook arrive, so that they aren't reported missing.
        wait_us = self.air.timing.straggle_us if inlet.receiver.standing == RECEIVING else 0
        if inlet.asked.spread_ms:
            self._answers += 1
            wait_us += int(draw(self.air.key + self.address, self._answers) * inlet.asked.spread_ms * 1000)
        if wait_us:
            inlet.timer = self.air.clock.call_later(wait_us, self._report, inlet)
        else:
            self._report(inlet)

    def _report(self, inlet: _Inlet) -> None:
        assert inlet.asked is not None
        status = inlet.receiver.status(inlet.asked, inlet.token)
        inlet.timer, inlet.token = None, 0
        if status is not None:
            self.journal.then(self.air.transmit, (self.address,), (frames.encode(status),), None)

    # For Sync

    def start_epoch(self, epoch: int, *, drop: bool) -> None:
        """Store the epoch and empty the non-resumable streams. Messages that never left may stay queued."""
        self._ledger.save_epoch(self.journal, self.address, epoch)
        for stream in [stream for stream in self._inlets if stream not in RESUMABLE]:
            self.air.clock.cancel(self._inlets.pop(stream).timer)
        if not drop:
            return
        queues, self._queues = self._queues, {}
        for stream in queues:
            self.leave(stream)
        for queue in queues.values():
            for _, listener in queue:
                listener(self.address, TransferEvent.DROPPED, 0)

    def resume_in_step(self) -> None:
        for stream in self._queues:
            self._send_next(stream)
        self.hurry()
        self._application.on_sync(self.address)
