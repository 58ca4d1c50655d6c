"""Sending one message to many endpoints of an access point, on a non-resumable stream.

Each station numbers its own messages and has its own epoch, but all members get the same frames. So the
frames carry a number and an epoch that suit them all:

- The **number** is above the last one of every member, and each member's station counts on from it.
- The **epoch** is the highest among the members, and is flagged as `MULTICAST`. An endpoint takes such a
  frame if its own epoch is no higher. A member's next sync goes above that epoch, so that the frames are
  stale from then on, as those of any other message are (see `sync.py`).

The message waits in each station's queue, which keeps the stream's order. A station that gets to it late
joins the transfer that is under way. If it has passed that transfer's number or epoch by then, it starts
another, which the stations after it can join.
"""

from emcm.links.usp.radio_port import RadioPort
from emcm.links.usp.transfer import Listener, Transfer, TransferEvent
from emcm.protocols.usp.frames import MULTICAST


class Multicast:
    """The transfers of one message at one access point. Give it to `Station.send` with that message."""

    def __init__(self, radio: RadioPort, stream: int, message: bytes, last_number: int, epoch: int) -> None:
        """`last_number` and `epoch` are the highest among the members' stations."""
        self._radio = radio
        self._stream = stream
        self._message = message
        self._listeners: dict[int, Listener] = {}  # by address
        self.epoch = epoch
        self._transfer = self._make_transfer(last_number + 1)

    def transfer_for(self, address: int, listener: Listener, last_number: int, epoch: int) -> Transfer:
        """Return the transfer for a station to join, given that station's last number and its epoch."""
        if last_number >= self._transfer.number or epoch > self.epoch:
            self.epoch = max(self.epoch, epoch)
            self._transfer = self._make_transfer(max(self._transfer.number, last_number + 1))
        self._listeners[address] = listener
        return self._transfer

    def _make_transfer(self, number: int) -> Transfer:
        mark = MULTICAST | self.epoch
        return Transfer(self._radio, self._stream, number, mark, self._message, self._on_transfer_event)

    def _on_transfer_event(self, address: int, event: TransferEvent, held: int) -> None:
        listener = self._listeners[address]
        if event not in (TransferEvent.PROGRESS, TransferEvent.ARRIVED):
            del self._listeners[address]
        listener(address, event, held)
