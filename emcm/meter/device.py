"""An emulated meter: its tables, its passwords, and what can happen to it."""

from collections.abc import Mapping
from datetime import UTC, datetime, tzinfo
from hmac import compare_digest

from emcm.kernel.clock import SECOND
from emcm.meter import live_tables, logs, metrology, programming, relays, scheduled_actions
from emcm.meter.logs import LogEvent
from emcm.meter.memory import AGENDA, POWER_OFF, MeterMemory, to_wall_us
from emcm.models.profile import TOP_LEVEL, Profile
from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219 import times
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.ids import PENDING
from emcm.protocols.c1219.pending import EVENT_SIZE

# Stored tables that the passing of time adds to.
_RECORDS = frozenset((ids.PREVIOUS_SEASON, ids.PREVIOUS_DEMAND_RESET, ids.SELF_READS, ids.HISTORY_LOG))
WORKED_OUT = _RECORDS | {ids.MANUFACTURER_ID, ids.CLOCK, ids.CONTROL_STATUS}
_OK = ResponseCode.OK  # a lookup on the class costs as much as a call
_NO_PASSWORDS: Mapping[int, bytes] = {}


class Meter(MeterMemory):
    __slots__ = ("password", "passwords", "power_changes")

    def __init__(
        self,
        profile: Profile,
        serial: int = 1,
        zone: tzinfo = UTC,
        password: bytes | None = None,
        *,
        seed: int = 0,
        passwords: Mapping[int, bytes] = _NO_PASSWORDS,
    ) -> None:
        """`password` opens everything. `passwords` gives lesser ones, by their level."""
        super().__init__(profile, serial, zone, seed)
        self.password = password
        self.passwords = passwords
        # By which a port knows that its session is gone.
        self.power_changes = 0

    @property
    def powered(self) -> bool:
        return POWER_OFF not in self.changed

    def level_for(self, password: bytes | None) -> int | None:
        """The clearance that a password gives, or that needs none. None for a wrong one."""
        if self.password is None and not self.passwords:
            return TOP_LEVEL
        if password is None:
            return 0
        known = [*self.passwords.items(), *([] if self.password is None else [(TOP_LEVEL, self.password)])]
        return max((level for level, each in known if compare_digest(password, each)), default=None)

    def read(self, table: int, now_us: int, offset: int = 0, count: int = 0) -> bytes | None:
        """Up to `count` bytes, or all, whatever guards them. None if there is no such table or offset."""
        profile = self.profile
        if AGENDA in self.changed:
            self.settle(now_us)
        if table in profile.tables and table not in WORKED_OUT and table != profile.quality_log:
            data = self.stored(table)
        else:
            try:
                if table in ids.PROFILE_DATA and table in profile.live:
                    life = metrology.catch_up_to_interval(self, now_us // SECOND)
                    return live_tables.profile_data(self, life, table, offset, count) if life else None
                data = self._work_out(table, now_us)
            except LayoutError:
                return None
        if data is None or offset > len(data):
            return None
        return data[offset : offset + count] if count else data[offset:]

    def write(self, table: int, offset: int, data: bytes, now_us: int, user_id: int = 0) -> ResponseCode:
        if table not in self.profile.writable or (old := self.read(table, now_us)) is None:
            return ResponseCode.IAR
        end = offset + len(data)
        if end > len(old):
            return ResponseCode.IAR if offset >= len(old) else ResponseCode.ONP
        new = old[:offset] + data + old[end:]
        if table == ids.CLOCK:
            try:
                self.set_time(times.decode_date_time(new, self.profile.config), now_us, user_id)
            except LayoutError:
                return ResponseCode.ONP
        else:
            programming.replace_table(self, table, new, now_us // SECOND, user_id)
        return _OK

    def read_pending(self, table: int, now_us: int) -> tuple[bytes, bytes] | None:
        """The event that a table's pending copy waits for, and the copy."""
        self.settle(now_us)
        copy = self.changed.get(table | PENDING)
        return None if copy is None else (copy[:EVENT_SIZE], copy[EVENT_SIZE:])

    def write_pending(self, table: int, offset: int, event: bytes, data: bytes, now_us: int) -> ResponseCode:
        """The copy starts as the table is now."""
        room, waiting = (
            self.setup.setting(ids.GENERAL_CONFIG, "NBR_PENDING"),
            self.read_pending(table, now_us),
        )
        if not room or table not in self.profile.writable or table in (ids.PROCEDURE, ids.CLOCK):
            return ResponseCode.IAR
        old = waiting[1] if waiting else self.read(table, now_us) or b""
        if offset >= len(old):
            return ResponseCode.IAR
        end, is_full = offset + len(data), not waiting and len(programming.pending_tables(self)) >= room
        if end > len(old) or len(event) != EVENT_SIZE or is_full:
            return ResponseCode.ONP
        try:
            programming.keep_pending(self, table, event, old[:offset] + data + old[end:], now_us // SECOND)
        except LayoutError:
            return ResponseCode.ONP
        return ResponseCode.OK

    def settle(self, now_us: int) -> None:
        """Do whatever has fallen due, each as of its own time."""
        while AGENDA in self.changed and (item := scheduled_actions.take_due(self, now_us // SECOND)):
            due_s = item.true_s(self)
            if item.kind == programming.ACTIVATE:
                along = [
                    each.subject
                    for each in scheduled_actions.items(self)
                    if each == item._replace(subject=each.subject)
                ]
                programming.activate(self, [item.subject, *along], due_s)
            elif item.kind == relays.DISARM:
                relays.disarm(self, item.subject)
            else:
                relays.switch(self, item.subject, item.level, due_s, LogEvent.CONTROL_BY_SCHEDULE)

    def set_time(self, moment: datetime, now_us: int, user_id: int = 0) -> None:
        self.settle(now_us)
        metrology.set_clock(self, to_wall_us(moment), now_us, user_id)

    def power_off(self, now_us: int) -> None:
        """Its port falls silent and it counts nothing. The clock runs on, as if on a battery."""
        if self.powered:
            self._change_power(now_us, b"\1", LogEvent.POWER_DOWN)
            for table in (ids.PROCEDURE, ids.PROCEDURE_RESPONSE):
                self.changed.pop(table, None)

    def power_on(self, now_us: int) -> None:
        if not self.powered:
            self._change_power(now_us, b"", LogEvent.POWER_UP)
            self.set_if_there("ST3.POWER_FAILURE_FLAG", 1)

    def press_button(self, now_us: int) -> None:
        """Close the relays that are armed."""
        self.settle(now_us)
        if self.powered:
            relays.press_button(self, now_us // SECOND)

    def disturb(self, now_us: int, code: int = metrology.SAG, cycles: int = 10, percent: int = 80) -> None:
        """A power quality event, beside those that chance brings."""
        self.settle(now_us)
        if self.powered and (life := metrology.catch_up(self, now_us // SECOND)):
            metrology.disturb(self, life, code, cycles, percent)
            metrology.save(self)

    def _change_power(self, now_us: int, state: bytes, event: LogEvent) -> None:
        self.settle(now_us)
        metrology.catch_up(self, now_us // SECOND)
        self.keep(POWER_OFF, state)
        self.power_changes += 1
        metrology.follow_supply(self)
        logs.log(self, event, self.wall_us(now_us) // SECOND)

    def _work_out(self, table: int, now_us: int) -> bytes | None:
        profile = self.profile
        if table == ids.MANUFACTURER_ID:
            return live_tables.identity(self)
        if table == ids.CLOCK:
            return live_tables.clock(self, now_us) if table in profile.config.tables else None
        if table == ids.CONTROL_STATUS:
            return relays.status(self, now_us // SECOND)
        if table not in profile.live and table not in profile.tables:
            return None
        if table == profile.quality_log and table not in profile.live:
            metrology.catch_up_to_disturbance(self, now_us // SECOND)
            return self.stored(table)
        catch_up = metrology.catch_up_to_interval if table == ids.PROFILE_STATUS else metrology.catch_up
        life = catch_up(self, now_us // SECOND)
        if life is not None and table in profile.live:
            return live_tables.live_table(self, life, table, now_us)
        return self.stored(table)
