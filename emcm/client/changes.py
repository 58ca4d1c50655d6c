"""Changing a meter so that a failure never hides what was done to it.

Once a write is on the line, a failure does not mean that the meter is unchanged. If the line failed, a new
session looks at the meter, which often settles it. Otherwise the error says what may have happened.
A write or a procedure is never sent again.
"""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeVar

from emcm.client import procedures
from emcm.client.errors import MeterError, PasswordError
from emcm.client.tables import TableClient
from emcm.kernel.errors import EmcmError
from emcm.links.line import LinkError, PortError
from emcm.protocols.c1219.config import MANUFACTURER_ID
from emcm.protocols.c1219.ids import procedure_name

T = TypeVar("T")

# Under C12.18's timers, two new sessions outlast a line that is down for 15 s.
_RECONNECTIONS = 2


class ChangeTracker:
    """Makes one client's writes and procedure calls, and records what its latest command has done."""

    def __init__(self, tables: TableClient) -> None:
        self.warnings: list[str] = []
        self._tables = tables
        self._session = tables.session
        # What the latest command is known to have done, in words.
        self._done: list[str] = []
        # What to say of the change under way, once `writes_sent` has grown past `_writes_before`.
        self._doubt = ""
        self._writes_before = 0
        # ST1, to tell that a new session has reached the same meter. Empty if the meter refuses it.
        self._meter_id: bytes | None = None

    def describe(self) -> str:
        """Say what the latest command has done to the meter, or may have. Empty if it has done nothing."""
        if self._doubt and self._session.writes_sent > self._writes_before:
            return "; ".join([*self._done, self._doubt])
        return "; ".join(self._done)

    @contextmanager
    def command(self) -> Iterator[None]:
        """Start a new record, and add it to any error that comes after the meter may have changed."""
        self.warnings = []
        self._done = []
        self._doubt = ""
        try:
            yield
        except EmcmError as error:
            if changed := self.describe():
                error.cause = f"{error.cause}; {changed}"
                error.args = (error.cause,)
                error.fix = "; ".join(filter(None, ["look at the meter before you repeat this", error.fix]))
                # Statuses 2 and 3 would promise that nothing has changed.
                error.exit_status = 1
            raise

    async def write(
        self, name: str, send: Callable[[], Awaitable[None]], is_held: Callable[[], Awaitable[bool]] | None
    ) -> None:
        """Write the table or field `name` with `send`. `is_held` reads it back, where that can settle it."""
        await self._begin(f"{name} may have been written, or half written")
        try:
            await send()
        except LinkError as failure:
            held = await self._look_again(is_held) if is_held else None
            if held is False:
                self._doubt = f"{name} does not read back as it was sent, so it may be half written"
            if not held:
                raise
            self.warnings.append(f"{failure.cause}; in a new session, {name} reads back as it was sent")
        self._end(f"{name} was written")

    async def call(self, procedure: int, parameters: bytes) -> procedures.ProcedureCompletion:
        """Run a procedure. If the line fails, look for its result in a new session."""
        name = procedure_name(procedure)
        await self._begin(f"{name} may have run")
        sequence = await procedures.fresh_sequence(self._tables)
        try:
            completion = await procedures.call(self._tables, procedure, parameters, sequence)
        except LinkError as failure:
            found = await self._look_again(partial(procedures.find_result, self._tables, procedure, sequence))
            if found is None:
                raise
            completion = found
            self.warnings.append(f"{failure.cause}; in a new session, ST8 has the result of {name}")
        self._end(f"{name} was called, with result {completion.result}")
        return completion

    async def _begin(self, doubt: str) -> None:
        """Note that a change is about to be sent. `doubt` is what to say if its outcome is never known."""
        if self._meter_id is None and self._session.settings.allow_writes:
            self._meter_id = await self._read_meter_id()
        self._doubt = doubt
        self._writes_before = self._session.writes_sent

    def _end(self, outcome: str) -> None:
        self._done.append(outcome)
        self._doubt = ""

    async def _look_again(self, look: Callable[[], Awaitable[T]]) -> T | None:
        """Return what `look` finds in a new session. None if nothing was sent, or it can't be asked."""
        if not self._meter_id or self._session.writes_sent == self._writes_before:
            return None
        for _ in range(_RECONNECTIONS):
            try:
                await self._session.reopen()
                if await self._read_meter_id() == self._meter_id:
                    return await look()
                # Whatever the caller does next must not reach this other meter.
                await self._session.close()
                return None
            except (PortError, PasswordError):
                return None
            except LinkError:
                continue
            except EmcmError:
                return None
        return None

    async def _read_meter_id(self) -> bytes:
        with suppress(MeterError):
            return await self._tables.read(MANUFACTURER_ID)
        return b""
