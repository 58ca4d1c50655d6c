"""A fault as users write it, in a scenario file or as flags."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Self

from pydantic import Field, model_validator

from emcm.fleet.faults.kinds import ALIASES, DATA, KINDS, LINE, POINTS, FaultKind
from emcm.fleet.faults.state import ONE_PACKET_US
from emcm.formats.forms import Duration, FieldError, Form, Share, Text, between, one_of, typed
from emcm.formats.values import format_duration, parse_int, quoted
from emcm.kernel.clock import MILLISECOND
from emcm.kernel.errors import InputError, suggest

# The events that a fault with `after` can wait for, and the number that the first of each has.
EVENTS = {"fragment": 1, "status": 1, "packet": 1, "ack": 1, "procedure": 1, "write": 1, "operation": 0}
# Those that are counted on the line to an emulated meter.
LINE_EVENTS = ("packet", "ack", "procedure", "write")


@dataclass(frozen=True, slots=True)
class FaultTrigger:
    """The moment that `after` names, such as `packet 3`."""

    event: str
    number: int


def parse_kind(text: str) -> FaultKind:
    name = text.strip().lower().replace("-", "_")
    name = ALIASES.get(name, name)
    if name not in KINDS:
        raise InputError(f"there is no fault {quoted(text)}", suggest(name, [*KINDS, *ALIASES]))
    return KINDS[name]


def parse_trigger(text: str) -> FaultTrigger:
    event, _, number = text.strip().lower().partition(" ")
    if event not in EVENTS or not number:
        raise InputError(f"{quoted(text)} is not a point", f"write one of {', '.join(EVENTS)}, then a number")
    return FaultTrigger(event, parse_int(number, low=EVENTS[event]))


class Fault(Form):
    """One fault to inject: its kind, its endpoints, when it strikes, and how hard."""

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
    size: Text | None = None

    @property
    def lasts_us(self) -> int:
        """How long it lasts: as given, or as is usual for its kind."""
        return (self.fault.lasts_us or 0) if self.lasts is None else self.lasts

    @property
    def is_for_one_packet(self) -> bool:
        """Whether it strikes just once. After an event, a lost ACK or a wrong bit by default does."""
        spoils_packets_by_chance = self.fault.where == LINE and self.fault.rate is not None
        is_exact = self.after is not None and self.rate is None and self.lasts is None
        return spoils_packets_by_chance and is_exact

    @property
    def strike_lasts_us(self) -> int:
        """How long one strike lasts."""
        return ONE_PACKET_US if self.is_for_one_packet else self.lasts_us

    @property
    def strike_rate(self) -> float:
        """The share of frames or packets that it spoils. After an event, that is by default all of them."""
        if self.rate is not None:
            return self.rate
        if self.after is not None or self.fault.rate is None:
            return 1.0
        return self.fault.rate

    @cached_property
    def strike_size(self) -> float:
        """Its size in its kind's unit: as given, or as is usual. It is 0 for a kind that takes none."""
        rule = self.fault.size
        if rule is None:
            return 0
        return rule.parse(rule.usual if self.size is None else self.size)

    @property
    def needs_emulated_meter(self) -> bool:
        """Whether it acts on the meter or on the line to it, or waits for an event there."""
        waits_on_line = self.after is not None and self.after.event in LINE_EVENTS
        return self.fault.where in (LINE, DATA) or waits_on_line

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
            ("size", self.size, kind.size),
        ):
            if given is not None and usual is None:
                raise FieldError((key,), f"the fault {kind.name} takes no '{key}'", "remove it")
        if kind.size is not None and self.size is not None:
            try:
                kind.size.parse(self.size)
            except InputError as error:
                raise FieldError(("size",), error.cause, error.fix) from None
        if kind.longest_us is not None and self.lasts_us > kind.longest_us:
            fix = f"give at most {format_duration(kind.longest_us)}"
            raise FieldError(("for",), f"that is too long for the fault {kind.name}", fix)
        if self.every is not None and self.every < 100 * MILLISECOND:
            raise FieldError(("every",), "that is too often", "give at least 100ms")
        if self.times is not None and self.every is None:
            raise FieldError(("times",), "'times' counts repeats", "add 'every'")
        return self
