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


def meters(stage: ScenarioContext, to: str) -> Iterator[tuple[int, Meter]]:
    """The endpoints that `to` names, each with its emulated meter."""
    for address in stage.fleet.resolve(to):
        meter = stage.fleet.radio.meter(address)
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
        if bool(self.hex) == bool(self.text) or max(map(ord, self.text or " ")) > 0xFF:
            raise FieldError((), "the table's bytes are not clear", "give either hex or ASCII text")
        return self

    @property
    def data(self) -> bytes:
        return self.hex or (self.text or "").encode("latin-1")


class SetTable(Step, _TableBytes):
    """Put bytes in a table, past the endpoint and whatever guards the table."""

    table: _Table = Field(alias="set_table")

    @classmethod
    def verb(cls) -> str:
        return "set_table"

    async def play(self, stage: ScenarioContext) -> None:
        name, end = table_name(self.table), self.offset + len(self.data)
        for _, meter in meters(stage, self.to):
            old = meter.stored(self.table)
            if old is None or self.table in meter.profile.live:
                raise InputError(f"the meter does not store {name}", "name a table that holds plain bytes")
            if end > len(old):
                raise InputError(f"{name} has only {len(old):,} bytes", "give fewer, or a lower offset")
            new = old[: self.offset] + self.data + old[end:]
            programming.replace_table(meter, self.table, new, stage.fleet.clock.now_us // SECOND, 0)


class ExpectTable(Step, _TableBytes):
    table: _Table = Field(alias="expect_table")

    @classmethod
    def verb(cls) -> str:
        return "expect_table"

    async def play(self, stage: ScenarioContext) -> None:
        what = f"{table_name(self.table)} at offset {self.offset}"
        for address, meter in meters(stage, self.to):
            found = meter.read(self.table, stage.fleet.clock.now_us, self.offset, len(self.data))
            stage.expect_bytes(what, self.data, found or b"", address, is_secret=self.table in SECRET_TABLES)


class ExpectStamp(Step):
    """Six bytes of a table are what the meter's own clock showed, at most `within` ago."""

    table: _Table = Field(alias="expect_stamp")
    to: Text = "all"
    offset: _TableOffset = 0
    within: Duration = 10 * SECOND

    async def play(self, stage: ScenarioContext) -> None:
        now_us = stage.fleet.clock.now_us
        for address, meter in meters(stage, self.to):
            stamp = meter.read(self.table, now_us, self.offset, _STAMP_SIZE) or b""
            stamped, shown = _decode_stamp(stamp), meter.time(now_us)
            if stamped is None or not 0 <= (shown - stamped).total_seconds() * SECOND <= self.within:
                what = f"the stamp in {table_name(self.table)} at offset {self.offset}"
                wanted = f"at most {format_duration(self.within)} before {shown:%Y-%m-%d %H:%M:%S}"
                stage.expect(what, wanted, stamped or stamp.hex(" ") or "no bytes", address)


def _decode_stamp(stamp: bytes) -> datetime | None:
    try:
        year, month, day, hour, minute, second = stamp
        return datetime(2000 + year, month, day, hour, minute, second)
    except ValueError:
        return None


class ShiftClock(Step):
    by: Offset = Field(alias="shift_clock")
    to: Text = "all"

    async def play(self, stage: ScenarioContext) -> None:
        now_us = stage.fleet.clock.now_us
        for address, meter in meters(stage, self.to):
            meter.set_time(meter.time(now_us) + timedelta(microseconds=self.by), now_us)
            for checker in stage.checkers:
                checker.on_clock_shifted(address)


class ExpectClock(Step):
    ahead: Offset = Field(alias="expect_clock")
    to: Text = "all"
    within: Duration = 2 * SECOND

    async def play(self, stage: ScenarioContext) -> None:
        now_us = stage.fleet.clock.now_us
        for address, meter in meters(stage, self.to):
            right = to_datetime(now_us).astimezone(meter.zone).replace(tzinfo=None)
            ahead = (meter.time(now_us) - right).total_seconds()
            if abs(ahead * SECOND - self.ahead) > self.within:
                wanted = f"{self.ahead / SECOND:+g}s, within {format_duration(self.within)}"
                stage.expect("the meter's clock against true time", wanted, f"{ahead:+g}s", address)


STEPS = SetTable, ExpectTable, ExpectStamp, ShiftClock, ExpectClock
