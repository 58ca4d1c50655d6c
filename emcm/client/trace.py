"""Tracing: a line that reports each packet that crosses it, with any secret already left out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from emcm.kernel.notation import to_datetime
from emcm.links.line import Line, LinkError
from emcm.protocols.c1218.dissector import Dissector, Sight

if TYPE_CHECKING:
    from emcm.client.settings import ClientSettings
    from emcm.protocols.c1222.dissector import ApduDissector

Direction = Literal["to_meter", "from_meter"]


@dataclass(frozen=True, slots=True)
class TraceRecord:
    """One packet, APDU, ACK, NAK or run of noise on a line. `str` gives the text that a trace shows."""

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
    """A `Line` that wraps any other, and gives `report` a record of all that crosses it.

    `settings` say which protocol the line carries, which is by default C12.18 or C12.21. `is_meter` says that
    this is the meter's end of the line.
    """

    __slots__ = ("_association", "_dissector", "_incoming", "_is_meter", "_line", "_outgoing", "_report")

    answers_at_once = False

    def __init__(
        self,
        line: Line,
        report: Callable[[TraceRecord], object],
        settings: "ClientSettings | None" = None,
        *,
        is_meter: bool = False,
    ) -> None:
        self._line = line
        self._report = report
        self._is_meter = is_meter
        self._association = None if settings is None else settings.association
        self._dissector = self._new_dissector()
        self._incoming: Direction = "to_meter" if is_meter else "from_meter"
        self._outgoing: Direction = "from_meter" if is_meter else "to_meter"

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
        self._dissector = self._new_dissector()
        await self._line.open()

    def write(self, data: bytes) -> None:
        now_us = self._line.now_us
        self._line.write(data)
        if data:
            self._report_all(now_us, self._incoming, self._dissector.give_up())
            self._report_all(now_us, self._outgoing, self._dissector.sent(data))

    def ask(self, data: bytes) -> bytes:
        """Write and return nothing, so that the answer comes through `read` and is reported."""
        self.write(data)
        return b""

    async def read(self, until_us: int) -> bytes:
        data = await self._line.read(until_us)
        self._report_all(self._line.now_us, self._incoming, self._dissector.received(data))
        return data

    async def set_baud(self, baud: int) -> None:
        await self._line.set_baud(baud)

    async def settle(self) -> None:
        await self._line.settle()

    def explain_failure(self) -> LinkError | None:
        return self._line.explain_failure()

    async def close(self) -> None:
        self._report_all(self._line.now_us, self._incoming, self._dissector.give_up())
        await self._line.close()

    def abandon(self, farewell: bytes) -> None:
        """Close at once. The farewell is not reported, as only a real line sends it."""
        self._line.abandon(farewell)
        self._report_all(self._line.now_us, self._incoming, self._dissector.give_up())

    def _new_dissector(self) -> "Dissector | ApduDissector":
        if self._association is None:
            return Dissector(is_meter=self._is_meter)
        from emcm.protocols.c1222.dissector import ApduDissector

        return ApduDissector(self._association.security)

    def _report_all(self, time_us: int, direction: Direction, sights: list[Sight]) -> None:
        for shown, meaning in sights:
            self._report(TraceRecord(time_us, direction, shown.hex(), meaning))


def tap_for(report: Callable[[TraceRecord], object]) -> "Callable[[Line, ClientSettings], Line]":
    """Return what wraps an endpoint's line, given that line and its settings, so that it is traced."""
    return lambda line, settings: TracedLine(line, report, settings)
