"""A data order as people write it: in the fleet file, or in a file of its own."""

from datetime import time
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator

from emcm.formats import forms
from emcm.formats.files import read_text
from emcm.formats.forms import Bool, Form, between, one_of, typed
from emcm.formats.values import format_duration, parse_duration, quoted
from emcm.formats.yaml_tree import parse_yaml
from emcm.kernel.clock import DAY, HOUR, MINUTE, SECOND
from emcm.kernel.errors import InputError, suggest
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import METRICS

_LONGEST_NAME = 60
_MOST_NAMES = 32


def _period(low_us: int, high_us: int = DAY) -> BeforeValidator:
    """Return the parser of a period in whole minutes that divides a day. It gives seconds, or 0 for off."""

    def parse(text: str) -> int:
        period_us = 0 if text.strip().lower() in ("off", "never") else parse_duration(text)
        if period_us == 0:
            return 0
        fits_the_day = DAY % period_us == 0 and period_us % MINUTE == 0
        if not (low_us <= period_us <= high_us and fits_the_day):
            span = f"{format_duration(low_us)} to {format_duration(high_us)}"
            raise InputError(f"{quoted(text)} can't be this period", f"use off, or {span} that divides a day")
        return period_us // SECOND

    return typed(parse)


def _parse_spread(text: str) -> int:
    spread_us = parse_duration(text)
    if spread_us > 14 * MINUTE:
        raise InputError(f"{quoted(text)} is too long", "use at most 14m")
    return spread_us // SECOND


def _parse_time_of_day(text: str) -> int:
    """Return the seconds after midnight of a time like 2:30 or 02:30:15."""
    try:
        moment = time.fromisoformat(text.strip().zfill(5))
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is not None or ":" not in text:
        raise InputError(f"{quoted(text)} is not a local time of day", "write it like 02:30")
    return moment.hour * 3600 + moment.minute * 60 + moment.second


def _parse_name(text: str) -> str:
    if not 0 < len(text.strip()) <= _LONGEST_NAME:
        raise InputError(f"{quoted(text)} can't be a name", f"use 1 to {_LONGEST_NAME} characters")
    return text.strip()


def _parse_metric(text: str) -> str:
    name = text.strip().lower()
    names = [metric.name for metric in METRICS]
    if name not in names:
        raise InputError(f"there is no metric {quoted(text)}", suggest(name, names))
    return name


def _list_of_at_most(most: int) -> BeforeValidator:
    """Return a validator that limits a list's length, and takes a lone string for a list of one."""

    def check(given: object) -> object:
        if isinstance(given, list) and len(given) > most:
            raise InputError(f"has more than {most} items", "shorten it")
        return [given] if isinstance(given, str) else given

    return BeforeValidator(check)


_Quantities = Annotated[
    list[Annotated[str, typed(lambda text: _parse_name(text).lower())]], _list_of_at_most(_MOST_NAMES)
]


class OrderForm(Form):
    """The keys of a data order. One that is left out keeps the default for the meter. Times are seconds."""

    version: Annotated[int, forms.format_version(1)] = 1
    name: Annotated[str | None, typed(_parse_name)] = None
    spread: Annotated[int | None, typed(_parse_spread)] = None
    billing: Annotated[int | None, _period(HOUR)] = None
    billing_at: Annotated[int | None, typed(_parse_time_of_day)] = None
    billing_filter: _Quantities | None = None
    use_self_read: Bool | None = None
    demand_reset: Annotated[str | None, one_of("never", "daily", "monthly")] = None
    demand_reset_day: Annotated[int | None, between(0, 27)] = None
    fast_billing: Annotated[int | None, _period(15 * MINUTE, HOUR)] = None
    fast_billing_filter: _Quantities | None = None
    load_profile: Annotated[list[Annotated[int, _period(5 * MINUTE)]], _list_of_at_most(4)] | None = None
    power_quality: Annotated[int | None, _period(5 * MINUTE)] = None
    power_quality_filter: (
        Annotated[list[Annotated[str, typed(_parse_metric)]], _list_of_at_most(_MOST_NAMES)] | None
    ) = None
    events: Annotated[int | None, _period(MINUTE)] = None
    event_records: Annotated[int | None, between(1, 50)] = None
    flags: Annotated[int | None, _period(MINUTE)] = None

    def order(self) -> pb.DataOrder:
        given = {field: getattr(self, key) for key, field in _FIELD_OF_KEY.items()}
        demand_reset = None if self.demand_reset is None else self.demand_reset.upper()
        return pb.DataOrder(**given, demandReset=demand_reset)


# The field of `pb.DataOrder` for each key. `demand_reset` is an enum there, and is converted apart.
_FIELD_OF_KEY = {
    "name": "name",
    "spread": "spread",
    "billing": "billingPeriod",
    "billing_at": "billingAt",
    "billing_filter": "billingFilter",
    "use_self_read": "useSelfReadData",
    "demand_reset_day": "demandResetDay",
    "fast_billing": "fastBillingPeriod",
    "fast_billing_filter": "fastBillingFilter",
    "load_profile": "loadProfilePeriods",
    "power_quality": "powerQualityPeriod",
    "power_quality_filter": "powerQualityFilter",
    "events": "eventPeriod",
    "event_records": "eventRecords",
    "flags": "flagPeriod",
}


def load_order(path: Path) -> pb.DataOrder:
    """Read a data order from a YAML file."""
    return forms.fill(OrderForm, parse_yaml(read_text(path), str(path))).order()


def to_keys(order: pb.DataOrder) -> dict[str, object]:
    """Return an order's keys and values as a file would have them."""

    def period(seconds: int) -> str:
        return format_duration(seconds * SECOND) if seconds else "off"

    given = {field.name: value for field, value in order.ListFields()}
    keys: dict[str, object] = {}
    for key, field in _FIELD_OF_KEY.items():
        value = given.get(field)
        if value is None:
            continue
        if key == "billing_at":
            value = time(value // 3600, value // 60 % 60, value % 60).isoformat()
        elif key == "spread":
            value = format_duration(value * SECOND)
        elif key == "load_profile":
            value = list(map(period, value))
        elif field.endswith("Period"):
            value = period(value)
        elif field.endswith("Filter"):
            value = list(value)
        keys[key] = value
    if order.HasField("demandReset"):
        keys["demand_reset"] = pb.DemandResets.Name(order.demandReset).lower()
    return keys
