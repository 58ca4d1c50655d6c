"""One end of the link between the controller and one endpoint. Both ends run this same code."""

from collections import deque
from collections.abc import Collection
from typing import Protocol

from emcm.kernel.chance import draw
from emcm.kernel.clock import Timer
from emcm.kernel.errors import EmcmError
from emcm.kernel.store import Journal
from emcm.links.usp.multicast import Multicast
from emcm.links.usp.radio_port import RadioPort
from emcm.links.usp.stream_store import SavedStreams, StreamStore
from emcm.links.usp.sync import EpochSync
from emcm.links.usp.transfer import Listener, Transfer, TransferEvent
from emcm.protocols.usp import frames
from emcm.protocols.usp.frames import (
    ARRIVED,
    DATA,
    FLUSH,
    MULTICAST,
    POLL,
    RECEIVING,
    REPAIR,
    RESUMABLE,
    STATUS,
    UspFrame,
)
from emcm.protocols.usp.receiver import FragmentResult, StreamReceiver

# Looking a member up on its class costs as much as a call.
_STALE, _UNCHANGED, _REFUSED, _STORED, _COMPLETE, _FLUSHED = FragmentResult
# On each non-resumable stream. Only orders for an endpoint that is away for long come near it.
_MOST_QUEUED = 64
_KINDS_FOR_A_RECEIVER = (DATA, POLL, REPAIR, FLUSH)


class Application(Protocol):
    """What a station calls when something has come: the controller, or an endpoint."""

    def on_fragment(self, address: int, fragment: UspFrame) -> None:
        """Note that a new fragment is here. Its message is not whole yet."""

    def on_message(self, address: int, stream: int, number: int, mark: int, message: bytes) -> bool:
        """Take a whole message, or return False to leave it unread until `Station.resume`.

        Writes made here commit with its acknowledgement.
        """

    def on_sync(self, address: int) -> None:
        """Note that the ends are in step again, in a new epoch."""


class StreamBusyError(EmcmError):
    """A resumable stream was given a second message before its first had ended."""


class _IncomingStream:
    """A stream's receiver, and the STATUS that it owes the sender."""

    __slots__ = ("asked", "receiver", "refused", "timer", "token")

    def __init__(self, receiver: StreamReceiver) -> None:
        self.receiver = receiver
        self.asked: UspFrame | None = None  # the head of the latest frame, which a STATUS is about
        self.token = 0  # for that STATUS to repeat
        self.timer: Timer | None = None  # sends it
        self.refused = False  # whether a frame was refused, so that the sender needs word of a `resume`


class Station:
    """Sends and receives on all the streams of one link. Give it each frame from the radio by `receive`.

    To send on a resumable stream, make a `Transfer` and `join` it. On the others, `send` queues a message.
    No STATUS leaves before the journal has committed what it reports.
    """

    __slots__ = (
        "_answers_spread",
        "_application",
        "_incoming",
        "_queues",
        "_receives_on",
        "_stream_store",
        "_sync",
        "_transfers",
        "address",
        "journal",
        "last_number",
        "radio",
    )

    def __init__(
        self,
        address: int,
        radio: RadioPort,
        application: Application,
        *,
        streams: Collection[int],
        stream_store: StreamStore,
        journal: Journal,
        saved: SavedStreams,
    ) -> None:
        """`address` is the endpoint's, at both ends. `streams` are those that this end receives on."""
        self.address = address
        self.radio = radio
        self.journal = journal
        self._application = application
        self._receives_on = streams
        self._stream_store = stream_store
        self._incoming = {stream: _IncomingStream(receiver) for stream, receiver in saved.receivers.items()}
        self._transfers: dict[int, Transfer] = {}
        # By non-resumable stream. While the ends are in step, the first of each is being sent.
        self._queues: dict[int, deque[tuple[bytes, Listener, Multicast | None]]] = {}
        self.last_number = 0  # of the messages on those streams
        self._answers_spread = 0  # how many random delays have been drawn
        self._sync = EpochSync(self, saved.epoch)
        stream_store.on_boot(address, saved)

    @property
    def epoch(self) -> int:
        return self._sync.epoch

    def close(self) -> None:
        """Stop every timer and transfer, without a word to the other end or to any listener."""
        self._sync.stop_asking()
        for transfer in self._transfers.values():
            transfer.remove(self.address)
        for incoming in self._incoming.values():
            self.radio.clock.cancel(incoming.timer)

    # Sending

    def join(self, transfer: Transfer, *, resumed: bool = False) -> None:
        """Send a transfer to the other end, on a resumable stream. Its number must be on disk by now.

        Raises StreamBusyError unless the stream is free.
        """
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

    def send(
        self, stream: int, message: bytes, listener: Listener, multicast: Multicast | None = None
    ) -> None:
        """Queue a message on a non-resumable stream. A full queue drops the oldest that has not left.

        With `multicast`, the message shares its frames with the other stations that are given the same one.
        """
        queue = self._queues.setdefault(stream, deque())
        queue.append((message, listener, multicast))
        if not self._sync.in_step:
            self._sync.ensure()
        elif len(queue) == 1:
            self._send_next(stream)
        if len(queue) > _MOST_QUEUED:
            _, dropped_listener, _ = queue[1]
            del queue[1]
            dropped_listener(self.address, TransferEvent.DROPPED, 0)

    def waiting(self) -> dict[int, int]:
        """Return how many bytes each non-resumable stream that is busy has yet to deliver."""
        return {stream: sum(len(each) for each, _, _ in queue) for stream, queue in self._queues.items()}

    def sync(self) -> None:
        """Move both ends to a new epoch."""
        self._sync.begin()

    def hurry(self) -> None:
        """Cut the backoffs short: there is reason to think that the other end can be reached again."""
        for transfer in self._transfers.values():
            transfer.hurry()

    def _send_next(self, stream: int) -> None:
        """Start a transfer of the first message in a non-resumable stream's queue."""
        message, listener, multicast = self._queues[stream][0]

        def on_event(address: int, event: TransferEvent, held: int) -> None:
            if event in (TransferEvent.DELIVERED, TransferEvent.FAILED):
                del self._transfers[stream]
                self._queues[stream].popleft()
                if not self._queues[stream]:
                    del self._queues[stream]
                elif event is TransferEvent.DELIVERED:
                    self._send_next(stream)
            if event is TransferEvent.FAILED:
                self.sync()
            listener(address, event, held)

        if multicast is None:
            transfer = Transfer(self.radio, stream, self.last_number + 1, self.epoch, message, on_event)
        else:
            transfer = multicast.transfer_for(self.address, on_event, self.last_number, self.epoch)
            self._reserve_epochs(multicast.epoch)
        self.last_number = transfer.number
        self._transfers[stream] = transfer
        # The epoch that its frames name has to be on disk first.
        self.journal.then(self._start_transfer, transfer)

    def _reserve_epochs(self, highest: int) -> None:
        """See to it that the next sync goes above epoch `highest`, even if it comes after a restart.

        This writes even if nothing has changed. So all members wait for one commit, and join the same round.
        """
        self._sync.reserved_epoch = max(self._sync.reserved_epoch, highest)
        self._stream_store.save_epoch(self.journal, self.address, self._sync.reserved_epoch)

    def _start_transfer(self, transfer: Transfer) -> None:
        if self._transfers.get(transfer.stream) is transfer:
            transfer.add(self.address)

    # Receiving

    def receive(self, raw: bytes) -> None:
        """Take a frame from the radio. One that is damaged or stale counts as lost."""
        frame = frames.decode(raw)
        if frame is None:
            return
        if frame.stream not in RESUMABLE:
            if not self._sync.admits(frame):
                return
            if frame.mark & MULTICAST:
                frame = frame._replace(mark=self.epoch)  # for the STATUS, which goes to the sender alone
        if frame.kind == STATUS:
            transfer = self._transfers.get(frame.stream)
            if transfer is not None:
                transfer.on_status(self.address, frame)
        elif frame.stream in self._receives_on and frame.kind in _KINDS_FOR_A_RECEIVER:
            incoming = self._incoming.get(frame.stream) or self._open_incoming(frame.stream)
            self._on_frame(incoming, frame)

    def partial(self, stream: int) -> StreamReceiver | None:
        """Return a stream's receiver, if it holds fragments of a message that is not delivered yet."""
        incoming = self._incoming.get(stream)
        return incoming.receiver if incoming is not None and incoming.receiver.held else None

    def pause(self, stream: int) -> None:
        """Refuse a stream's fragments until `resume`. The sender waits, and does not fail."""
        incoming = self._incoming.get(stream) or self._open_incoming(stream)
        incoming.receiver.paused = True

    def resume(self, stream: int) -> None:
        """End a pause, and offer again any message that was left unread."""
        incoming = self._incoming.get(stream)
        if incoming is None:
            return
        receiver = incoming.receiver
        receiver.paused = False
        if receiver.standing == ARRIVED:
            if not self._deliver(stream, receiver):
                return
            self._save(stream, receiver, receiver.number)
            incoming.asked = incoming.asked or UspFrame(POLL, stream, receiver.number, receiver.mark)
        elif not incoming.refused:
            return
        incoming.refused = False
        self._schedule_status(incoming)

    def _open_incoming(self, stream: int) -> _IncomingStream:
        incoming = self._incoming[stream] = _IncomingStream(StreamReceiver())
        return incoming

    def _on_frame(self, incoming: _IncomingStream, frame: UspFrame) -> None:
        """Pass a frame to its receiver, save what has changed, and answer if that is due."""
        receiver = incoming.receiver
        stream = frame.stream
        # The message whose fragments were held before this frame, or 0.
        unfinished = receiver.number if receiver.held else 0
        result = receiver.accept(frame)
        if result is _STALE:
            return
        if result is _REFUSED:
            incoming.refused = True
        elif result is _FLUSHED:
            self._save(stream, receiver, unfinished)
        elif result is not _UNCHANGED:
            if result is _STORED:
                self._application.on_fragment(self.address, frame)
            delivered = result is _COMPLETE and self._deliver(stream, receiver)
            if not delivered and stream in RESUMABLE:
                self._stream_store.save_fragment(self.address, stream, receiver, frame)
            overtaken = unfinished != receiver.number
            self._save(stream, receiver, unfinished if delivered or overtaken else 0)

        status_is_due = frame.token or result is _COMPLETE
        if status_is_due and incoming.timer is not None:
            self._cancel_older_status(incoming, frame.number)
        if status_is_due or result is _REFUSED:
            incoming.asked = UspFrame(POLL, stream, frame.number, frame.mark, 0, 0, 0, frame.spread_ms)
        if status_is_due:
            incoming.token = frame.token or incoming.token
            self._schedule_status(incoming)

    def _deliver(self, stream: int, receiver: StreamReceiver) -> bool:
        """Offer a whole message to the application, and return whether it was taken."""
        message = receiver.message()
        taken = self._application.on_message(self.address, stream, receiver.number, receiver.mark, message)
        if taken:
            receiver.mark_delivered()
        return taken

    def _save(self, stream: int, receiver: StreamReceiver, done_with: int) -> None:
        """Store a resumable stream's state. Then release the fragments of message `done_with`, if not 0."""
        if stream in RESUMABLE:
            self._stream_store.save_receiver(self.journal, self.address, stream, receiver)
            if done_with:
                self.journal.then(self._stream_store.release, self.address, stream, done_with)

    def _schedule_status(self, incoming: _IncomingStream) -> None:
        """Send a STATUS after any wait that it needs, unless one is already waiting to go."""
        if incoming.timer is not None or incoming.asked is None:
            return
        # The wait lets frames that the question overtook arrive, so that they aren't reported missing.
        wait_us = self.radio.timing.straggle_us if incoming.receiver.standing == RECEIVING else 0
        if incoming.asked.spread_ms:
            self._answers_spread += 1
            chance = draw(self.radio.key + self.address, self._answers_spread)
            wait_us += int(chance * incoming.asked.spread_ms * 1000)
        if wait_us:
            incoming.timer = self.radio.clock.call_later(wait_us, self._send_status, incoming)
        else:
            self._send_status(incoming)

    def _cancel_older_status(self, incoming: _IncomingStream, number: int) -> None:
        """Drop a waiting STATUS about an earlier message, as a large group's can wait for minutes."""
        if incoming.asked is not None and incoming.asked.number < number:
            self.radio.clock.cancel(incoming.timer)
            incoming.timer = None

    def _send_status(self, incoming: _IncomingStream) -> None:
        assert incoming.asked is not None
        status = incoming.receiver.status(incoming.asked, incoming.token)
        incoming.timer = None
        incoming.token = 0
        if status is not None:
            self.journal.then(self.radio.transmit, (self.address,), (frames.encode(status),), None)

    # For EpochSync

    def start_epoch(self, epoch: int, *, drop: bool) -> None:
        """Store the epoch, and forget what has been received on the non-resumable streams.

        With `drop`, their queues are emptied too. Without it, nothing in them has left, so they can stay.
        """
        self._stream_store.save_epoch(self.journal, self.address, epoch)
        for stream in [stream for stream in self._incoming if stream not in RESUMABLE]:
            self.radio.clock.cancel(self._incoming.pop(stream).timer)
        if not drop:
            return
        queues = self._queues
        self._queues = {}
        for stream in queues:
            self.leave(stream)
        for queue in queues.values():
            for _, listener, _ in queue:
                listener(self.address, TransferEvent.DROPPED, 0)

    def resume_in_step(self) -> None:
        """Send what was queued during a sync, now that the ends share an epoch."""
        for stream in self._queues:
            self._send_next(stream)
        self.hurry()
        self._application.on_sync(self.address)
