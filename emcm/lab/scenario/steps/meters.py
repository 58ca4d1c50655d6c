"""Steps that reach into the emulated meters, past the endpoints."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Annotated, Self

from pydantic import Field, model_validator

from emcm.kernel.clock import SECOND
from emcm.kernel.forms import Duration, FieldError, Hex, Text, between, typed
from emcm.kernel.values import format_duration, to_datetime
from emcm.lab.scenario.stage import Stage
from emcm.lab.scenario.steps import Step
from emcm.lab.scenario.steps.sending import Offset
from emcm.meter.device import Meter
from emcm.protocols.c1219.ids import parse_table, table_name


def meters(stage: Stage, to: str) -> Iterator[tuple[int, Meter]]:
    for address in stage.fleet.resolve(to):
        if (meter := stage.fleet.field.meter(address)) is not None:
            yield address, meter


class ExpectTable(Step):
    table: Annotated[int, typed(parse_table)] = Field(alias="expect_table")
    to: Text = "all"
    offset: Annotated[int, between(0, 1 << 24)] = 0
    hex: Hex | None = None
    text: Text | None = None

    @model_validator(mode="after")
    def _has_bytes(self) -> Self:
        if bool(self.hex) == bool(self.text) or max(map(ord, self.text or " ")) > 0xFF:
            raise FieldError((), "the bytes to expect are not clear", "give either hex or ASCII text")
        return self

    async def play(self, stage: Stage) -> None:
        wanted = self.hex or (self.text or "").encode("latin-1")
        for address, meter in meters(stage, self.to):
            found = (meter.read(self.table, stage.fleet.clock.now_us) or b"")[self.offset :][: len(wanted)]
            what = f"{table_name(self.table)} at offset {self.offset}"
            stage.expect(what, wanted.hex(" "), found.hex(" ") or "no bytes", address)


class ShiftClock(Step):
    by: Offset = Field(alias="shift_clock")
    to: Text = "all"

    async def play(self, stage: Stage) -> None:
        now_us = stage.fleet.clock.now_us
        for _, meter in meters(stage, self.to):
            meter.set_time(meter.time(now_us) + timedelta(microseconds=self.by), now_us)


class ExpectClock(Step):
    ahead: Offset = Field(alias="expect_clock")
    to: Text = "all"
    within: Duration = 2 * SECOND

    async def play(self, stage: Stage) -> None:
        now_us = stage.fleet.clock.now_us
        for address, meter in meters(stage, self.to):
            right = to_datetime(now_us).astimezone(meter.zone).replace(tzinfo=None)
            ahead = (meter.time(now_us) - right).total_seconds()
            if abs(ahead * SECOND - self.ahead) > self.within:
                wanted = f"{self.ahead / SECOND:+g}s, within {format_duration(self.within)}"
                stage.expect("the meter's clock against true time", wanted, f"{ahead:+g}s", address)


STEPS = ExpectTable, ShiftClock, ExpectClock
