"""What each emulated meter really held, and each write that a program made to it."""

from collections.abc import Mapping
from dataclasses import dataclass

from emcm.client.snapshot import PRIVATE_TABLES
from emcm.fleet.faults.line import LineObserver
from emcm.fleet.fleet import RunningFleet
from emcm.meter import live_tables
from emcm.program.history import SERIAL_START
from emcm.protocols.c1218 import services
from emcm.protocols.c1219.config import MANUFACTURER_ID
from emcm.rollout.configuration import READING_TABLES
from emcm.scenario.checkers.observing import meter_of, running_request

Tables = Mapping[int, bytes]

# These may hold a secret, or change by themselves.
NOT_RECORDED = PRIVATE_TABLES | READING_TABLES
_LONGEST_SERIAL = 16


@dataclass(frozen=True, slots=True)
class MeterState:
    """The tables of the meter in an endpoint's socket, from some moment until the next state."""

    since_us: int
    tables: Tables

    @property
    def serial(self) -> bytes:
        return self.tables.get(MANUFACTURER_ID, b"")[SERIAL_START:][:_LONGEST_SERIAL]


@dataclass(slots=True)
class RecordedWrite:
    """A write that a meter accepted from a program. To call a procedure is to write ST7."""

    request: int  # its number on the downlink
    at_us: int
    table: int
    session_start: MeterState
    before: MeterState
    after: MeterState
    # The campaign that sent the request, once the checker has looked it up.
    campaign: int | None = None


class MeterHistory(LineObserver):
    """Records the meters in one endpoint's socket. Its states are exact while a session is open."""

    def __init__(self, fleet: RunningFleet, address: int) -> None:
        self._fleet = fleet
        self._address = address
        self.states: list[MeterState] = []
        self.writes: list[RecordedWrite] = []
        # The program whose session is open, and the state in which that session found the meter.
        self._request: int | None = None
        self._session_start = self.look()

    def look(self) -> MeterState:
        """Return the present state, and record it if it is new."""
        meter = meter_of(self._fleet, self._address)
        tables = {table: meter.stored(table) or b"" for table in meter.profile.tables.keys() - NOT_RECORDED}
        if MANUFACTURER_ID in tables:
            tables[MANUFACTURER_ID] = live_tables.identity(meter) or b""
        if not self.states or self.states[-1].tables != tables:
            self.states.append(MeterState(self._fleet.clock.now_us, tables))
        return self.states[-1]

    def states_between(self, start_us: int, end_us: int, serial: bytes) -> list[MeterState]:
        """Return each state that the meter with this serial number had in that span, the latest first."""
        found = []
        for state in reversed(self.states):
            if state.since_us <= end_us and state.serial == serial:
                found.append(state)
            if state.since_us <= start_us:
                break
        return found

    def opened(self) -> None:
        self._request = None
        if running := running_request(self._fleet, self._address):
            self._request = running.number
            self._session_start = self.look()

    def received(self, request: bytes) -> None:
        if self._table_written_by(request) is not None:
            self.look()

    def answered(self, request: bytes, reply: bytes, *, dropped: bool) -> None:
        table = self._table_written_by(request)
        if table is None or reply != services.OK:
            return
        assert self._request is not None
        before = self.states[-1]
        now_us = self._fleet.clock.now_us
        self.writes.append(
            RecordedWrite(self._request, now_us, table, self._session_start, before, self.look())
        )

    def _table_written_by(self, request: bytes) -> int | None:
        """Return the table that a request writes, if it is a write and part of a program."""
        access = None if self._request is None else services.table_access(request)
        return access.table if access is not None and access.is_write else None
