"""A line that tells of each packet that crosses it. Secrets are left out before anyone hears of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from emcm.kernel.notation import to_datetime
from emcm.links.line import Line, LinkError
from emcm.protocols.c1218.dissector import Dissector, Sight

Direction = Literal["to_meter", "from_meter"]


@dataclass(frozen=True, slots=True)
class TraceRecord:
    time_us: int
    direction: Direction
    # Only as much of the packet as may be shown. The meaning says how much is hidden.
    hex: str
    meaning: str

    def __str__(self) -> str:
        time = to_datetime(self.time_us).time().isoformat("microseconds")
        arrow = "client > meter" if self.direction == "to_meter" else "client < meter"
        return f"{time}Z  {arrow}  {self.meaning:44}  {bytes.fromhex(self.hex).hex(' ')}".rstrip()


class TracedLine:
    """Wraps any line. `is_meter` says that it is the meter's end."""

    __slots__ = ("_in", "_is_meter", "_line", "_out", "_report", "_watcher")

    def __init__(
        self, line: Line, report: Callable[[TraceRecord], object], *, is_meter: bool = False
    ) -> None:
        self._line = line
        self._report = report
        self._is_meter = is_meter
        self._watcher = Dissector(is_meter=is_meter)
        self._in: Direction = "to_meter" if is_meter else "from_meter"
        self._out: Direction = "from_meter" if is_meter else "to_meter"

    @property
    def name(self) -> str:
        return self._line.name

    @property
    def baud(self) -> int:
        return self._line.baud

    @property
    def now_us(self) -> int:
        return self._line.now_us

    @property
    def paced(self) -> bool:
        return self._line.paced

    async def open(self) -> None:
        self._watcher = Dissector(is_meter=self._is_meter)
        await self._line.open()

    def write(self, data: bytes) -> None:
        now_us = self._line.now_us
        self._line.write(data)
        if data:
            self._tell(now_us, self._in, self._watcher.give_up())
            self._tell(now_us, self._out, self._watcher.sent(data))

    def ask(self, data: bytes) -> bytes:
        self.write(data)
        return b""

    async def read(self, until_us: int) -> bytes:
        data = await self._line.read(until_us)
        self._tell(self._line.now_us, self._in, self._watcher.received(data))
        return data

    async def set_baud(self, baud: int) -> None:
        await self._line.set_baud(baud)

    async def settle(self) -> None:
        await self._line.settle()

    def explain_failure(self) -> LinkError | None:
        return self._line.explain_failure()

    async def close(self) -> None:
        self._tell(self._line.now_us, self._in, self._watcher.give_up())
        await self._line.close()

    def abandon(self, farewell: bytes) -> None:
        """The farewell is not reported, as only a real line sends it."""
        self._line.abandon(farewell)
        self._tell(self._line.now_us, self._in, self._watcher.give_up())

    def _tell(self, time_us: int, direction: Direction, sights: list[Sight]) -> None:
        for shown, meaning in sights:
            self._report(TraceRecord(time_us, direction, shown.hex(), meaning))
