"""Faults on an emulated meter, and on the line to it."""

import asyncio
from collections.abc import Callable

from emcm.fleet.faults.state import FaultState
from emcm.media.radio import flip_bit
from emcm.media.serial_line import MemoryLine
from emcm.meter.device import Meter
from emcm.meter.port import SESSION, Port
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.packet import ACK
from emcm.protocols.c1218.services import OK, REPLIES, ResponseCode
from emcm.protocols.c1219.config import PROCEDURE, PROCEDURE_RESPONSE
from emcm.protocols.c1219.procedures import HEAD_SIZE, parse_head

# The kinds of fault that this file gives effect to, with no help.
LINE_SPELLS = (
    "noise",
    "lost_ack",
    "echo",
    "unplug",
    "meter_dead",
    "meter_busy",
    "meter_slow",
    "late_procedure",
    "dropped_write",
)

_NOT_FINISHED = 1
_LOAD_CONTROL = 21


class LineObserver:
    """Is told what happens on the line. This one takes no notice."""

    def opened(self) -> None: ...

    def closed(self) -> None: ...

    def sent(self, data: bytes) -> None:
        """Bytes from the endpoint, before any fault has touched them."""

    def received(self, request: bytes) -> None:
        """A whole request has reached the meter, which has not acted on it yet."""

    def answered(self, request: bytes, reply: bytes, *, dropped: bool) -> None: ...

    def unlocked(self) -> None:
        """The user has allowed the endpoint to send its password again."""


class FaultyPort(Port):
    __slots__ = ("_procedure_ends_us", "_trouble", "_witness")

    def __init__(self, trouble: FaultState, witness: LineObserver, meter: Meter, protocol: str) -> None:
        super().__init__(meter, protocol)
        self._trouble, self._witness = trouble, witness
        self._procedure_ends_us = 0

    def answer(self, request: bytes, now_us: int) -> bytes:
        access, dropped = services.table_access(request), False
        is_write = access is not None and access.is_write
        self._witness.received(request)
        if self._trouble.strikes("meter_busy"):
            reply = REPLIES[ResponseCode.BSY]
        elif request[:1] == bytes((services.SECURITY,)) and self._trouble.strikes("wrong_password"):
            reply = self._answer_with_another_password(request, now_us)
        elif is_write and self.state == SESSION and self._trouble.strikes("dropped_write"):
            del self._trouble.spells["dropped_write"]
            reply, dropped = OK, True
        else:
            reply = super().answer(request, now_us)
        self._witness.answered(request, reply, dropped=dropped)
        if access is not None and access.is_write and access.table == PROCEDURE and reply == OK:
            self._note_procedure(services.parse_write(request)[2])
        return reply if access is None or reply[0] else self._delay_procedure(access, reply, now_us)

    def _answer_with_another_password(self, request: bytes, now_us: int) -> bytes:
        own = self.meter.password
        self.meter.password = bytes(byte ^ 0xFF for byte in request[1:])
        reply = super().answer(request, now_us)
        self.meter.password = own
        return reply

    def _note_procedure(self, record: bytes) -> None:
        if self.meter.relays_stuck and len(record) >= HEAD_SIZE:
            procedure = parse_head(record, self.meter.profile.config.order)[0]
            if procedure == _LOAD_CONTROL:
                # The meter gives this fault its effect. Asking for it here counts it as having struck.
                self._trouble.strikes("stuck_relay")
        self._trouble.count("procedure")

    def _delay_procedure(self, access: services.TableAccess, reply: bytes, now_us: int) -> bytes:
        if (
            access.is_write
            and access.table == PROCEDURE
            and (late := self._trouble.strikes("late_procedure"))
        ):
            self._procedure_ends_us = now_us + late.by_us
        if access.table != PROCEDURE_RESPONSE or access.offset or now_us >= self._procedure_ends_us:
            return reply
        unfinished = services.table_data(reply)[:HEAD_SIZE] + bytes((_NOT_FINISHED,))
        return OK + len(unfinished).to_bytes(2) + unfinished + bytes((-sum(unfinished) & 0xFF,))


class _Cable:
    """One session's cable. The port behind it is looked up each time, as a reset replaces it."""

    def __init__(self, trouble: FaultState, port: Callable[[], Port], forget: Callable[[], None]) -> None:
        self._trouble, self._port, self._forget = trouble, port, forget
        self._echoes = trouble.strikes("echo") is not None
        self._late: list[tuple[int, bytes]] = []

    @property
    def deadline_us(self) -> int | None:
        return self._late[0][0] if self._late else self._port().deadline_us

    def receive(self, data: bytes, now_us: int) -> bytes:
        trouble = self._trouble
        echo = data if self._echoes else b""
        if trouble.strikes("meter_dead"):
            self._forget()
            return echo
        if trouble.strikes("unplug"):
            return echo
        answer = self._port().receive(self._noisy(data), now_us)
        if len(data) > 1:
            trouble.count("packet")
        if answer.startswith(ACK):
            trouble.count("ack")
            if trouble.strikes("lost_ack"):
                return echo
            if len(answer) > 1 and (slow := trouble.strikes("meter_slow")):
                self._late.append((now_us + slow.by_us, self._noisy(answer[1:])))
                return echo + ACK
        return echo + self._noisy(answer)

    def expire(self, now_us: int) -> bytes:
        answer = self._late.pop(0)[1] if self._late else self._port().expire(now_us)
        return (
            b""
            if answer and (self._trouble.strikes("unplug") or self._trouble.strikes("meter_dead"))
            else answer
        )

    def _noisy(self, data: bytes) -> bytes:
        return flip_bit(data, self._trouble.draw()) if data and self._trouble.strikes("noise") else data


class FaultyLine(MemoryLine):
    """It keeps step with the clock after every packet, so that a fault strikes at its very moment."""

    __slots__ = ("_witness",)

    def __init__(
        self, trouble: FaultState, witness: LineObserver, port: Callable[[], Port], forget: Callable[[], None]
    ) -> None:
        super().__init__(trouble.clock, _Cable(trouble, port, forget))
        self._witness = witness

    async def open(self) -> None:
        await super().open()
        self._witness.opened()

    def write(self, data: bytes) -> None:
        # A task that lost its power while it was running goes on until its next wait.
        task = asyncio.current_task()
        if data and not (task is not None and task.cancelling()):
            self._witness.sent(data)
            super().write(data)

    async def read(self, until_us: int) -> bytes:
        data = await super().read(until_us)
        await self.settle()
        return data

    async def close(self) -> None:
        await super().close()
        self._witness.closed()

    def abandon(self, farewell: bytes) -> None:
        self._witness.closed()
