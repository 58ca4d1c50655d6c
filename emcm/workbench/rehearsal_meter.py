"""A new meter of some profile, on a line in memory and a clock of its own."""

import copy
from collections.abc import Collection
from datetime import UTC, tzinfo
from typing import NamedTuple

from emcm.client.client import MeterClient
from emcm.client.settings import ClientSettings
from emcm.client.snapshot import PRIVATE_TABLES, TableSnapshot
from emcm.kernel.clock import SECOND, Clock
from emcm.media.serial_line import MemoryLine, QuickLine
from emcm.meter import metrology, relays
from emcm.meter.device import Meter
from emcm.meter.memory import METROLOGY
from emcm.meter.metrology_format import decode_metrology, encode_metrology
from emcm.meter.port import Port
from emcm.models.profile import Profile
from emcm.protocols.c1218 import services
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.procedures import HEAD_SIZE, ProcedureResult, parse_head

# What a meter only notes down. Nothing else in it depends on these.
_NOTES = (ids.PROCEDURE, ids.PROCEDURE_RESPONSE, ids.HISTORY_LOG, ids.EVENT_LOG)
_LOAD_PROFILE_LAYOUT = (ids.GENERAL_CONFIG, ids.PROFILE_LIMITS, ids.PROFILE_CONTROL)


class AcceptedWrite(NamedTuple):
    """A write that a meter has accepted, and the offsets that it covered."""

    table: int
    offsets: range


class CompletedCall(NamedTuple):
    """A procedure that a meter has carried out."""

    procedure: int
    parameters: bytes


class RehearsalMeter:
    """A new emulated meter with its own virtual clock, for trying things on.

    `writes` and `calls` list what has been done to it over its lines, in order. `levels_seen` has each
    control point with each level that it was at after one of those.
    """

    def __init__(self, profile: Profile, start_us: int, zone: tzinfo | None = None) -> None:
        self.clock = Clock(start_us)
        self.meter = Meter(profile, zone=zone or UTC)
        self.writes: list[AcceptedWrite] = []
        self.calls: list[CompletedCall] = []
        self.levels_seen: set[tuple[int, int]] = set()
        # A living meter's past is counted back from when it is first asked.
        self.meter.read(ids.REGISTERS, start_us)

    def copy(self) -> "RehearsalMeter":
        """Return an equal meter that goes its own way from here. That saves counting its past again."""
        other = copy.copy(self)
        other.clock = Clock(self.clock.now_us)
        other.writes = list(self.writes)
        other.calls = list(self.calls)
        other.levels_seen = set(self.levels_seen)
        other.meter = copy.copy(self.meter)
        other.meter.changed = dict(self.meter.changed)
        if (state := self.meter.metrology) is not None:
            other.meter.metrology = decode_metrology(encode_metrology(state), lambda zone_s: state.load)
        return other

    def line(self) -> MemoryLine:
        """Return a line to a port that knows of no session, as after a power cut."""
        return QuickLine(self.clock, _WatchedPort(self))

    def peek(self, at_us: int, skip: Collection[int] = ()) -> TableSnapshot:
        """Return its tables from the inside: past every guard, at one instant, and leaving no trace."""
        profile = self.meter.profile
        tables = {ids.GENERAL_CONFIG, *profile.config.tables}.difference(PRIVATE_TABLES, skip)
        found = {table: self.meter.read(table, at_us) for table in tables}
        return TableSnapshot(
            {table: data for table, data in found.items() if data is not None}, profile.layouts.catalog
        )

    def has_same_state(self, other: "RehearsalMeter", at_us: int) -> bool:
        """Whether all the tables of two copies of a meter are equal from `at_us` on, but for the logs."""
        return self._state(at_us) == other._state(at_us)

    def has_same_load_profile(self, other: "RehearsalMeter", at_us: int) -> bool:
        """Whether two copies of a meter would work out their load profile data from the same facts."""
        return self._load_profile_facts(at_us) == other._load_profile_facts(at_us)

    async def snapshot(self) -> TableSnapshot:
        """Read its tables as a client would."""

        async def read() -> TableSnapshot:
            async with MeterClient(
                self.line(), ClientSettings(), self.meter.profile.layouts.catalog
            ) as client:
                return await client.snapshot()

        return await self.clock.run(read())

    def _catch_up(self, at_us: int) -> None:
        self.meter.run_due_actions(at_us)
        metrology.catch_up(self.meter, at_us // SECOND)

    def _state(self, at_us: int) -> dict[int, bytes]:
        """Return all that the meter's tables are worked out from, as of `at_us`."""
        self._catch_up(at_us)
        state = {key: content for key, content in self.meter.changed.items() if key not in _NOTES}
        if self.meter.metrology is not None:
            state[METROLOGY] = encode_metrology(self.meter.metrology)
        return state

    def _load_profile_facts(self, at_us: int) -> list[object]:
        self._catch_up(at_us)
        facts: list[object] = [
            self.meter.stored(table) for table in (*_LOAD_PROFILE_LAYOUT, *ids.PROFILE_DATA)
        ]
        if (state := self.meter.metrology) is not None:
            facts += [state.load, state.recordings, state.stop_history]
        return facts


class _WatchedPort(Port):
    """A port that notes each write and each procedure that its meter accepts."""

    __slots__ = ("_owner",)

    def __init__(self, owner: RehearsalMeter) -> None:
        super().__init__(owner.meter)
        self._owner = owner

    def answer(self, request: bytes, now_us: int) -> bytes:
        reply = super().answer(request, now_us)
        is_write = bool(request) and request[0] in (services.WRITE, services.WRITE_OFFSET)
        if is_write and reply[0] == services.ResponseCode.OK:
            table, offset, data = services.parse_write(request)
            start = offset or 0
            if table == ids.PROCEDURE:
                self._note_call(data)
            else:
                self._owner.writes.append(AcceptedWrite(table, range(start, start + len(data))))
            if table in (ids.PROCEDURE, ids.CONTROL_STATUS):
                levels = (point["OUTPUT_LEVEL"] for point in relays.points(self.meter))
                self._owner.levels_seen.update(enumerate(levels))
        return reply

    def _note_call(self, record: bytes) -> None:
        """Note a procedure, unless ST8 shows that it was refused. A caller may ask for no result there."""
        response = self.meter.changed.get(ids.PROCEDURE_RESPONSE, b"")
        was_refused = response.startswith(record[:HEAD_SIZE]) and response[HEAD_SIZE] != ProcedureResult.DONE
        if not was_refused:
            procedure, _selector, _sequence = parse_head(record, self.meter.profile.config.order)
            self._owner.calls.append(CompletedCall(procedure, record[HEAD_SIZE:]))
