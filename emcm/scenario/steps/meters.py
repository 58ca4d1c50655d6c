"""Steps that reach into the emulated meters, past the endpoints."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Annotated, Self

from pydantic import Field, model_validator

from emcm.formats.forms import Duration, FieldError, Form, Hex, Text, between, typed
from emcm.formats.values import format_duration
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint, to_datetime
from emcm.meter import programming
from emcm.meter.device import Meter
from emcm.program.masking import SECRET_TABLES
from emcm.protocols.c1219.ids import parse_table, table_name
from emcm.scenario.context import ScenarioContext
from emcm.scenario.steps import Step
from emcm.scenario.steps.sending import Offset


def meters(context: ScenarioContext, to: str) -> Iterator[tuple[int, Meter]]:
    """Yield the endpoints that `to` names, each with its emulated meter."""
    for address in context.fleet.resolve(to):
        meter = context.fleet.radio.meter(address)
        if meter is None:
            raise InputError(
                f"{format_endpoint(address)} has no emulated meter here", "leave it out with `to`"
            )
        yield address, meter


_Table = Annotated[int, typed(parse_table)]
_TableOffset = Annotated[int, between(0, 1 << 24)]
_STAMP_SIZE = 6


class _TableBytes(Form):
    """The keys of a step that gives some bytes of a table."""

    to: Text = "all"
    offset: _TableOffset = 0
    hex: Hex | None = None
    text: Text | None = None

    @model_validator(mode="after")
    def _has_bytes(self) -> Self:
        has_exactly_one = bool(self.hex) != bool(self.text)
        fits_in_bytes = all(ord(character) <= 0xFF for character in self.text or "")
        if not (has_exactly_one and fits_in_bytes):
            raise FieldError((), "the table's bytes are not clear", "give either hex or ASCII text")
        return self

    @property
    def data(self) -> bytes:
        return self.hex or (self.text or "").encode("latin-1")


class SetTable(Step, _TableBytes):
    """Put bytes in a table, past the endpoint and whatever guards the table."""

    verb = "set_table"
    table: _Table = Field(alias="set_table")

    async def play(self, context: ScenarioContext) -> None:
        name = table_name(self.table)
        end = self.offset + len(self.data)
        for _, meter in meters(context, self.to):
            old = meter.stored(self.table)
            if old is None or self.table in meter.profile.live:
                raise InputError(f"the meter does not store {name}", "name a table that holds plain bytes")
            if end > len(old):
                raise InputError(f"{name} has only {len(old):,} bytes", "give fewer, or a lower offset")
            new = old[: self.offset] + self.data + old[end:]
            programming.replace_table(meter, self.table, new, context.fleet.clock.now_us // SECOND, 0)


class ExpectTable(Step, _TableBytes):
    """Check some bytes of the meters' tables."""

    verb = "expect_table"
    table: _Table = Field(alias="expect_table")

    async def play(self, context: ScenarioContext) -> None:
        what = f"{table_name(self.table)} at offset {self.offset}"
        for address, meter in meters(context, self.to):
            found = meter.read(self.table, context.fleet.clock.now_us, self.offset, len(self.data))
            context.expect_bytes(
                what, self.data, found or b"", address, is_secret=self.table in SECRET_TABLES
            )


class ExpectStamp(Step):
    """Check that six bytes of a table are a time that the meter's clock showed at most `within` ago."""

    verb = "expect_stamp"
    table: _Table = Field(alias="expect_stamp")
    to: Text = "all"
    offset: _TableOffset = 0
    within: Duration = 10 * SECOND

    async def play(self, context: ScenarioContext) -> None:
        now_us = context.fleet.clock.now_us
        for address, meter in meters(context, self.to):
            stamp = meter.read(self.table, now_us, self.offset, _STAMP_SIZE) or b""
            stamped = _decode_stamp(stamp)
            shown = meter.time(now_us)
            if stamped is None or not 0 <= (shown - stamped).total_seconds() * SECOND <= self.within:
                what = f"the stamp in {table_name(self.table)} at offset {self.offset}"
                wanted = f"at most {format_duration(self.within)} before {shown:%Y-%m-%d %H:%M:%S}"
                context.expect(what, wanted, stamped or stamp.hex(" ") or "no bytes", address)


def _decode_stamp(stamp: bytes) -> datetime | None:
    try:
        year, month, day, hour, minute, second = stamp
        return datetime(2000 + year, month, day, hour, minute, second)
    except ValueError:
        return None


class ShiftClock(Step):
    """Move the meters' clocks."""

    verb = "shift_clock"
    by: Offset = Field(alias="shift_clock")
    to: Text = "all"

    async def play(self, context: ScenarioContext) -> None:
        now_us = context.fleet.clock.now_us
        for address, meter in meters(context, self.to):
            meter.run_due_actions(now_us)
            meter.set_time(meter.time(now_us) + timedelta(microseconds=self.by), now_us)
            for checker in context.checkers:
                checker.on_clock_shifted(address)


class ExpectClock(Step):
    """Check how far the meters' clocks are ahead of true time."""

    verb = "expect_clock"
    ahead: Offset = Field(alias="expect_clock")
    to: Text = "all"
    within: Duration = 2 * SECOND

    async def play(self, context: ScenarioContext) -> None:
        now_us = context.fleet.clock.now_us
        for address, meter in meters(context, self.to):
            meter.run_due_actions(now_us)
            right = to_datetime(now_us).astimezone(meter.zone).replace(tzinfo=None)
            ahead = (meter.time(now_us) - right).total_seconds()
            if abs(ahead * SECOND - self.ahead) > self.within:
                wanted = f"{self.ahead / SECOND:+g}s, within {format_duration(self.within)}"
                context.expect("the meter's clock against true time", wanted, f"{ahead:+g}s", address)


STEPS = SetTable, ExpectTable, ExpectStamp, ShiftClock, ExpectClock
