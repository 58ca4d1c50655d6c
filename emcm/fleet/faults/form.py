"""A fault as users write it, in a scenario file or as flags."""

from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import Field, model_validator

from emcm.fleet.faults.kinds import ALIASES, KINDS, POINTS, FaultKind
from emcm.formats.forms import Duration, FieldError, Form, Share, Text, between, one_of, typed
from emcm.formats.values import parse_int, quoted
from emcm.kernel.clock import MILLISECOND
from emcm.kernel.errors import InputError, suggest

# What can be counted, and where each count starts.
EVENTS = {"fragment": 1, "status": 1, "packet": 1, "ack": 1, "procedure": 1, "operation": 0}
# Those that are counted on the line to an emulated meter.
LINE_EVENTS = ("packet", "ack", "procedure")


@dataclass(frozen=True, slots=True)
class FaultTrigger:
    event: str
    number: int


def parse_kind(text: str) -> FaultKind:
    name = text.strip().lower().replace("-", "_")
    if (name := ALIASES.get(name, name)) not in KINDS:
        raise InputError(f"there is no fault {quoted(text)}", suggest(name, [*KINDS, *ALIASES]))
    return KINDS[name]


def parse_trigger(text: str) -> FaultTrigger:
    event, _, number = text.strip().lower().partition(" ")
    if event not in EVENTS or not number:
        raise InputError(f"{quoted(text)} is not a point", f"write one of {', '.join(EVENTS)}, then a number")
    return FaultTrigger(event, parse_int(number, low=EVENTS[event]))


class Fault(Form):
    fault: Annotated[FaultKind, typed(parse_kind)]
    to: Text = "all"
    lasts: Duration | None = Field(None, alias="for")
    delay: Duration = Field(0, alias="in")
    every: Duration | None = None
    times: Annotated[int, between(1, 10**9)] | None = None
    chance: Share = 1.0
    after: Annotated[FaultTrigger, typed(parse_trigger)] | None = None
    rate: Share | None = None
    by: Duration | None = None
    point: Annotated[str, one_of(*POINTS)] | None = None

    @property
    def lasts_us(self) -> int:
        """How long it lasts: as given, or as is usual for its kind."""
        return (self.fault.lasts_us or 0) if self.lasts is None else self.lasts

    @property
    def by_us(self) -> int:
        """How late it makes things: as given, or as is usual for its kind."""
        return (self.fault.by_us or 0) if self.by is None else self.by

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        kind = self.fault
        for key, given, usual in (
            ("for", self.lasts, kind.lasts_us),
            ("rate", self.rate, kind.rate),
            ("by", self.by, kind.by_us),
            ("point", self.point, kind.point),
        ):
            if given is not None and usual is None:
                raise FieldError((key,), f"the fault {kind.name} takes no '{key}'", "remove it")
        if self.every is not None and self.every < 100 * MILLISECOND:
            raise FieldError(("every",), "that is too often", "give at least 100ms")
        if self.times is not None and self.every is None:
            raise FieldError(("times",), "'times' counts repeats", "add 'every'")
        return self
