"""Frames cross the backhaul in batches: all that one turn of the event loop has produced."""

import asyncio
from collections.abc import Callable
from typing import Generic, TypeVar

from google.protobuf.message import DecodeError, Message

from emcm.protocols.pb import backhaul_pb2 as pb
from emcm.runtime.backhaul.broker import Broker
from emcm.runtime.backhaul.history import PeerHistory

M = TypeVar("M", bound=Message)
Batch = TypeVar("Batch", pb.Down, pb.Up)

_PART_OVERHEAD = 64


def parse(kind: type[M], body: bytes | None) -> M | None:
    """None for what somebody else has put on our subjects."""
    try:
        return None if body is None else kind.FromString(body)
    except DecodeError:
        return None


class OutgoingBatches(Generic[Batch]):
    def __init__(
        self, kind: type[Batch], broker: Broker, history: PeerHistory, subject: Callable[[], str]
    ) -> None:
        self._broker, self._history, self._subject = broker, history, subject
        self._kind: type[Batch] = kind
        self._batch: Batch = kind()
        self._filled = asyncio.Event()

    def batch(self) -> Batch:
        """The next one to leave, to add to."""
        self._filled.set()
        return self._batch

    async def pump(self) -> None:
        while await self._filled.wait():
            self._filled.clear()
            batch, self._batch = self._batch, self._kind()
            if not self._broker.connected:
                continue
            batch.stamp.CopyFrom(await self._history.next_stamp())
            body, number = batch.SerializeToString(), batch.stamp.count
            size = self._broker.largest - _PART_OVERHEAD
            starts = range(0, len(body), size)
            for index, at in enumerate(starts):
                part = pb.Part(batch=number, index=index, count=len(starts), body=body[at : at + size])
                await self._broker.publish(self._subject(), part.SerializeToString())


class IncomingBatches(Generic[M]):
    """A batch that lacks a part is lost as a whole."""

    def __init__(self, kind: type[M]) -> None:
        self._kind, self._number = kind, 0
        self._bodies: list[bytes] = []

    def take(self, raw: bytes) -> M | None:
        part = parse(pb.Part, raw)
        if part is None:
            return None
        if part.index == 0:
            self._number, self._bodies = part.batch, []
        if (part.batch, part.index) != (self._number, len(self._bodies)):
            return None
        self._bodies.append(part.body)
        return parse(self._kind, b"".join(self._bodies)) if len(self._bodies) == part.count else None
