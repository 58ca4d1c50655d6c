"""Faults on an emulated meter, and on the line to it.

An endpoint that is watched gets a `FaultyLine` in place of its plain one. Bytes then cross a `_FaultyCable`,
which spoils packets, to a `FaultyPort`, which spoils the meter's answers to whole requests.
"""

import asyncio
from collections.abc import Callable

from emcm.fleet.faults.state import FaultState
from emcm.media.radio import flip_bit
from emcm.media.serial_line import MemoryLine
from emcm.meter.device import Meter
from emcm.meter.port import Port
from emcm.meter.services import SESSION
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.packet import ACK
from emcm.protocols.c1218.services import OK, REPLIES, ResponseCode
from emcm.protocols.c1219.config import PROCEDURE, PROCEDURE_RESPONSE
from emcm.protocols.c1219.procedures import HEAD_SIZE, parse_head

# The result code in ST8 of a procedure that is still running.
_NOT_FINISHED = 1
# The standard procedure that moves relays.
_LOAD_CONTROL = 21


class LineObserver:
    """Receives what happens on one endpoint's line. This one does nothing, and checkers override it."""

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
    """A meter's port that is busy, refuses a password, drops a write or delays a procedure, as faults say."""

    __slots__ = ("_faults", "_observer", "_procedure_ends_us")

    def __init__(self, faults: FaultState, observer: LineObserver, meter: Meter, protocol: str) -> None:
        super().__init__(meter, protocol)
        self._faults = faults
        self._observer = observer
        self._procedure_ends_us = 0

    def answer(self, request: bytes, now_us: int) -> bytes:
        """Return the meter's reply to a whole request, or the one that a fault puts in its place."""
        access = services.table_access(request)
        dropped = False
        is_write = access is not None and access.is_write
        self._observer.received(request)
        if self._faults.strikes("meter_busy"):
            reply = REPLIES[ResponseCode.BSY]
        elif request[:1] == bytes((services.SECURITY,)) and self._faults.strikes("wrong_password"):
            reply = self._answer_with_another_password(request, now_us)
        elif is_write and self.state == SESSION and self._faults.strikes("dropped_write"):
            del self._faults.active["dropped_write"]
            reply = OK
            dropped = True
        else:
            reply = super().answer(request, now_us)
        self._observer.answered(request, reply, dropped=dropped)
        if access is not None and access.is_write and reply == OK:
            if access.table == PROCEDURE:
                self._note_procedure(services.parse_write(request)[2])
            else:
                self._faults.count("write")
        if access is None or reply[0]:  # the response code, which is 0 for ok
            return reply
        return self._delay_procedure(access, reply, now_us)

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
                self._faults.strikes("stuck_relay")
        self._faults.count("procedure")

    def _delay_procedure(self, access: services.TableAccess, reply: bytes, now_us: int) -> bytes:
        """Return the reply, or for a read of ST8 while a procedure is late, one that says "not finished"."""
        starts_procedure = access.is_write and access.table == PROCEDURE
        if starts_procedure and (late := self._faults.strikes("late_procedure")):
            self._procedure_ends_us = now_us + late.by_us
        if access.table != PROCEDURE_RESPONSE or access.offset or now_us >= self._procedure_ends_us:
            return reply
        unfinished = services.table_data(reply)[:HEAD_SIZE] + bytes((_NOT_FINISHED,))
        checksum = -sum(unfinished) & 0xFF
        return OK + len(unfinished).to_bytes(2) + unfinished + bytes((checksum,))


class _FaultyCable:
    """One session's cable. The port behind it is looked up each time, as a reset replaces it."""

    def __init__(self, faults: FaultState, port: Callable[[], Port], reset_port: Callable[[], None]) -> None:
        self._faults = faults
        self._port = port
        self._reset_port = reset_port
        self._echoes = faults.strikes("echo") is not None
        # Replies that are held back, each with the time at which it is due.
        self._late_replies: list[tuple[int, bytes]] = []

    @property
    def deadline_us(self) -> int | None:
        return self._late_replies[0][0] if self._late_replies else self._port().deadline_us

    def receive(self, data: bytes, now_us: int) -> bytes:
        """Take bytes from the endpoint, and return those that reach it in answer."""
        faults = self._faults
        echo = data if self._echoes else b""
        if faults.strikes("meter_dead"):
            self._reset_port()
            return echo
        if faults.strikes("unplug"):
            return echo
        answer = self._port().receive(self._noisy(data), now_us)
        if len(data) > 1:
            faults.count("packet")
        if answer.startswith(ACK):
            faults.count("ack")
            if faults.strikes("lost_ack"):
                return echo
            if len(answer) > 1 and (slow := faults.strikes("meter_slow")):
                self._late_replies.append((now_us + slow.by_us, self._noisy(answer[1:])))
                return echo + ACK
        return echo + self._noisy(answer)

    def expire(self, now_us: int) -> bytes:
        answer = self._late_replies.pop(0)[1] if self._late_replies else self._port().expire(now_us)
        if answer and (self._faults.strikes("unplug") or self._faults.strikes("meter_dead")):
            return b""
        return answer

    def _noisy(self, data: bytes) -> bytes:
        return flip_bit(data, self._faults.draw()) if data and self._faults.strikes("noise") else data


class FaultyLine(MemoryLine):
    """The line to an emulated meter, with faults on it.

    It keeps step with the clock after every packet, so that a fault strikes at its very moment.
    """

    __slots__ = ("_observer",)

    def __init__(
        self,
        faults: FaultState,
        observer: LineObserver,
        port: Callable[[], Port],
        reset_port: Callable[[], None],
    ) -> None:
        super().__init__(faults.clock, _FaultyCable(faults, port, reset_port))
        self._observer = observer

    async def open(self) -> None:
        await super().open()
        self._observer.opened()

    def write(self, data: bytes) -> None:
        # A task that lost its power while it was running goes on until its next wait.
        task = asyncio.current_task()
        has_lost_power = task is not None and task.cancelling()
        if data and not has_lost_power:
            self._observer.sent(data)
            super().write(data)

    async def read(self, until_us: int) -> bytes:
        data = await super().read(until_us)
        await self.settle()
        return data

    async def close(self) -> None:
        await super().close()
        self._observer.closed()

    def abandon(self, farewell: bytes) -> None:
        self._observer.closed()
