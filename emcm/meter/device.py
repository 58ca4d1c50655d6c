"""An emulated meter: its tables, its passwords, and what can happen to it."""

from collections.abc import Mapping
from datetime import UTC, datetime, tzinfo
from hmac import compare_digest

from emcm.kernel.clock import SECOND
from emcm.meter import data_faults, live_tables, logs, metrology, programming, relays, scheduled_actions
from emcm.meter.logs import LogEvent
from emcm.meter.memory import POWER_OFF, SCHEDULED_ACTIONS, MeterMemory, to_wall_us
from emcm.meter.plain_tables import COMPUTED_TABLES, plain_tables_of
from emcm.models.profile import TOP_LEVEL, Profile
from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219 import times
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.ids import PENDING
from emcm.protocols.c1219.pending import EVENT_SIZE

_OK = ResponseCode.OK  # a lookup on the class costs as much as a call
_NO_PASSWORDS: Mapping[int, bytes] = {}


class Meter(MeterMemory):
    """One emulated meter. Its methods check no access rights: the services do that for a session."""

    __slots__ = ("password", "passwords", "plain_tables", "power_changes")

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
        self.plain_tables = plain_tables_of(profile)
        # How often the power has gone or come back. A port watches this to know that its session is gone.
        self.power_changes = 0

    @property
    def powered(self) -> bool:
        return POWER_OFF not in self.changed

    def level_for(self, password: bytes | None) -> int | None:
        """Return the access level that a password gives, or that needs none. A wrong one gives None."""
        if self.password is None and not self.passwords:
            return TOP_LEVEL
        if password is None:
            return 0
        known = list(self.passwords.items())
        if self.password is not None:
            known.append((TOP_LEVEL, self.password))
        return max((level for level, each in known if compare_digest(password, each)), default=None)

    def read(self, table: int, now_us: int, offset: int = 0, count: int = 0) -> bytes | None:
        """Return up to `count` bytes of a table, or with 0 the rest. None means no such table or offset."""
        profile = self.profile
        if SCHEDULED_ACTIONS in self.changed:
            self.run_due_actions(now_us)
        if table in profile.tables and table not in COMPUTED_TABLES and table != profile.quality_log:
            data = self.stored(table)
        else:
            try:
                if table in ids.PROFILE_DATA and table in profile.live:
                    state = metrology.catch_up_to_interval(self, now_us // SECOND)
                    return live_tables.profile_data(self, state, table, offset, count) if state else None
                data = self._compute_table(table, now_us)
            except LayoutError:
                return None
        if data is None or offset > len(data):
            return None
        return data[offset : offset + count] if count else data[offset:]

    def write(self, table: int, offset: int, data: bytes, now_us: int, user_id: int = 0) -> ResponseCode:
        """Write into a table, and return the response code. A write to ST52 sets the clock."""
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
        """Return the event that a table's pending copy waits for, and the copy, if it has one."""
        self.run_due_actions(now_us)
        copy = self.changed.get(table | PENDING)
        return None if copy is None else (copy[:EVENT_SIZE], copy[EVENT_SIZE:])

    def write_pending(self, table: int, offset: int, event: bytes, data: bytes, now_us: int) -> ResponseCode:
        """Write into a table's pending copy, which starts as the table is at present."""
        most_pending = self.setup.setting(ids.GENERAL_CONFIG, "NBR_PENDING")
        pending = self.read_pending(table, now_us)
        if not most_pending or table not in self.profile.writable or table in (ids.PROCEDURE, ids.CLOCK):
            return ResponseCode.IAR
        old = pending[1] if pending else (self.read(table, now_us) or b"")
        if offset >= len(old):
            return ResponseCode.IAR
        end = offset + len(data)
        is_full = not pending and len(programming.pending_tables(self)) >= most_pending
        if end > len(old) or len(event) != EVENT_SIZE or is_full:
            return ResponseCode.ONP
        try:
            programming.store_pending(self, table, event, old[:offset] + data + old[end:], now_us // SECOND)
        except LayoutError:
            return ResponseCode.ONP
        return ResponseCode.OK

    def run_due_actions(self, now_us: int) -> None:
        """Carry out the scheduled actions that have fallen due, each as of its own time."""
        while SCHEDULED_ACTIONS in self.changed:
            action = scheduled_actions.take_due(self, now_us // SECOND)
            if action is None:
                return
            due_s = action.true_due_s(self)
            if action.kind == programming.ACTIVATE:
                # The tables that are due at the same moment take effect together.
                other_tables = [
                    other.subject
                    for other in scheduled_actions.load(self)
                    if other == action._replace(subject=other.subject)
                ]
                programming.activate_pending(self, [action.subject, *other_tables], due_s)
            elif action.kind == data_faults.CLOCK_DRIFT:
                data_faults.step_clock(self, action, due_s)
            elif action.kind == relays.DISARM:
                relays.disarm(self, action.subject)
            else:
                relays.switch(self, action.subject, action.level, due_s, LogEvent.CONTROL_BY_SCHEDULE)

    def set_time(self, moment: datetime, now_us: int, user_id: int = 0) -> None:
        """Set the clock, so that it shows `moment` at the true time `now_us`."""
        self.run_due_actions(now_us)
        metrology.set_clock(self, to_wall_us(moment), now_us, user_id)

    def power_off(self, now_us: int) -> None:
        """Cut the power. The port falls silent and nothing is counted, but the clock has a battery."""
        if self.powered:
            self._change_power(now_us, b"\1", LogEvent.POWER_DOWN)
            for table in (ids.PROCEDURE, ids.PROCEDURE_RESPONSE):
                self.changed.pop(table, None)

    def power_on(self, now_us: int) -> None:
        if not self.powered:
            self._change_power(now_us, b"", LogEvent.POWER_UP)
            self.set_if_there("ST3.POWER_FAILURE_FLAG", 1)

    def press_button(self, now_us: int) -> None:
        """Close the relays that are armed, as the customer does with the meter's button."""
        self.run_due_actions(now_us)
        if self.powered:
            relays.press_button(self, now_us // SECOND)

    def disturb(self, now_us: int, code: int = metrology.SAG, cycles: int = 10, percent: float = 80) -> bool:
        """Cause a power quality event, beside those that chance brings. Returns whether it was noticed."""
        self.run_due_actions(now_us)
        state = metrology.catch_up(self, now_us // SECOND) if self.powered else None
        if state is None:
            return False
        was_noticed = metrology.record_disturbance(self, state, code, cycles, percent)
        metrology.save(self)
        return was_noticed

    def end_data_faults(self, now_us: int) -> None:
        for name in data_faults.in_force(self):
            self.run_due_actions(now_us)
            data_faults.end(self, now_us // SECOND, name)

    def _change_power(self, now_us: int, power_off_mark: bytes, event: LogEvent) -> None:
        self.run_due_actions(now_us)
        metrology.catch_up(self, now_us // SECOND)
        self.keep(POWER_OFF, power_off_mark)
        self.power_changes += 1
        metrology.update_stop_causes(self)
        logs.log(self, event, self.wall_us(now_us) // SECOND)

    def _compute_table(self, table: int, now_us: int) -> bytes | None:
        """Return a table that depends on the time or the serial number, or None if the meter lacks it."""
        profile = self.profile
        if table == ids.MANUFACTURER_ID:
            return live_tables.identity(self) if table in profile.tables else None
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
        state = catch_up(self, now_us // SECOND)
        if state is not None and table in profile.live:
            return live_tables.live_table(self, state, table, now_us)
        return self.stored(table)
