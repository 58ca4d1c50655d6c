"""Writes that must not reach the meter after a deadline, not even as the repeat of a packet."""

from typing import Any

from emcm.access.tables import Tables
from emcm.kernel.clock import SECOND
from emcm.links.line import Line, LinkError
from emcm.protocols.c1218.packet import byte_time_us

# For the meter to act in.
MARGIN_US = SECOND


class TooLateError(LinkError):
    def __init__(self, *, begun: bool) -> None:
        super().__init__("its deadline passed" + (" before the meter confirmed it" if begun else ""))
        self.begun = begun


class _Cutoff:
    def __init__(self, line: Line, deadline_us: int) -> None:
        self._line, self._deadline_us = line, deadline_us
        self._begun = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._line, name)

    def write(self, data: bytes) -> None:
        line = self._line
        # A single byte is an acknowledgement, which asks for nothing.
        if len(data) > 1:
            if line.now_us + len(data) * byte_time_us(line.baud) + MARGIN_US > self._deadline_us:
                raise TooLateError(begun=self._begun)
            self._begun = True
        line.write(data)


class TimedTables(Tables):
    __slots__ = ("deadline_us",)

    deadline_us: int | None

    async def write(self, table: int, offset: int | None, data: bytes) -> None:
        line = self.session.line
        if self.deadline_us is not None:
            self.session.line = _Cutoff(line, self.deadline_us)
        try:
            await super().write(table, offset, data)
        finally:
            self.session.line = line
