"""Frames cross the backhaul in batches: all that one turn of the event loop has produced."""

import asyncio
from collections.abc import Callable
from typing import Generic, TypeVar

from google.protobuf.message import DecodeError, Message

from emcm.protocols.pb import backhaul_pb2 as pb
from emcm.runtime.backhaul.broker import Broker
from emcm.runtime.backhaul.history import PeerHistory

M = TypeVar("M", bound=Message)
B = TypeVar("B", pb.Down, pb.Up)

_PART_OVERHEAD_BYTES = 64


def decode_or_none(message_type: type[M], body: bytes | None) -> M | None:
    """Decode a message. Returns None if there is no body, or if it is not ours and does not decode."""
    try:
        return None if body is None else message_type.FromString(body)
    except DecodeError:
        return None


class OutgoingBatches(Generic[B]):
    """Collects the frames for one peer, and publishes them in parts of a size that the broker takes."""

    def __init__(
        self, message_type: type[B], broker: Broker, history: PeerHistory, subject: Callable[[], str]
    ) -> None:
        self._broker = broker
        self._history = history
        self._subject = subject
        self._message_type: type[B] = message_type
        self._batch: B = message_type()
        self._filled = asyncio.Event()

    def next_batch(self) -> B:
        """Return the batch that will leave next, for the caller to add to."""
        self._filled.set()
        return self._batch

    async def keep_publishing(self) -> None:
        """Publish each batch once it holds something. While there is no broker, batches are dropped."""
        while await self._filled.wait():
            self._filled.clear()
            batch = self._batch
            self._batch = self._message_type()
            if not self._broker.connected:
                continue
            batch.stamp.CopyFrom(await self._history.next_stamp())
            body = batch.SerializeToString()
            number = batch.stamp.count
            size = self._broker.max_payload - _PART_OVERHEAD_BYTES
            starts = range(0, len(body), size)
            for index, at in enumerate(starts):
                part = pb.Part(batch=number, index=index, count=len(starts), body=body[at : at + size])
                await self._broker.publish(self._subject(), part.SerializeToString())


class IncomingBatches(Generic[M]):
    """Puts the parts of batches together again. A batch that lacks a part is lost as a whole."""

    def __init__(self, message_type: type[M]) -> None:
        self._message_type = message_type
        self._number = 0
        self._bodies: list[bytes] = []

    def add_part(self, raw: bytes) -> M | None:
        """Take one encoded `Part`, and return its batch if that is now complete."""
        part = decode_or_none(pb.Part, raw)
        if part is None:
            return None
        if part.index == 0:
            self._number = part.batch
            self._bodies = []
        if (part.batch, part.index) != (self._number, len(self._bodies)):
            return None
        self._bodies.append(part.body)
        if len(self._bodies) != part.count:
            return None
        return decode_or_none(self._message_type, b"".join(self._bodies))
