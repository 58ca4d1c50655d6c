"""Reading fleet.yaml. Everything is checked here, before any state is touched."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import tzinfo
from importlib import resources
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Self

from pydantic import model_validator

from emcm.client.settings import ClientSettings, load_password, parse_user
from emcm.controller.metering.order_form import OrderForm
from emcm.controller.targets import parse_group
from emcm.fleet.config import EndpointSpec, FleetConfig, RealMeter
from emcm.fleet.free_ids import FreeIds
from emcm.fleet.g3.form import EndpointEntry, G3Form, ModemForm, g3_config_of
from emcm.formats import forms, values
from emcm.formats.files import read_text
from emcm.formats.forms import (
    Bool,
    Duration,
    FieldError,
    Form,
    Name,
    Share,
    Text,
    Zone,
    between,
    one_of,
    typed,
)
from emcm.formats.yaml_tree import Place, YamlTree, parse_yaml, refuse_lost_number
from emcm.kernel.clock import DAY, HOUR, MILLISECOND, MINUTE, SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint
from emcm.links.ports import parse_port
from emcm.mdms.settings import MdmsForm
from emcm.media.radio import RadioConditions
from emcm.models.profile import Profile
from emcm.models.profile_file import load_profile

FIRST_ID = 0x0001_0000
MOST_ENDPOINTS = 1_000_000
MOST_TABLE_BYTES = 512 << 20
_LAST_ID = 0xFFFF_FFFF
# The keys of `meter` that only a real one takes.
_PORT_ONLY = ("baud", "echo", "rts", "dtr")

_Rate = Annotated[int, between(50, 10**10)]


def _parse_burst(text: str) -> float:
    try:
        if 1 <= (burst := float(text)) <= 1e6:
            return burst
    except ValueError:
        pass
    raise InputError(f"{values.quoted(text)} is not a burst", "give the mean frames lost in a row, 1 or more")


def _parse_group(text: str) -> str:
    refuse_lost_number(text)
    return parse_group(text)


class _Radio(Form):
    """The `radio` block."""

    loss: Share = 0.0
    burst: Annotated[float, typed(_parse_burst)] = 1.0
    latency: Duration = 50 * MILLISECOND
    jitter: Duration = 0
    duplicate: Share = 0.0
    corrupt: Share = 0.0
    uplink_bps: _Rate | None = None
    downlink_bps: _Rate | None = None
    endpoints_per_access_point: Annotated[int, between(1, MOST_ENDPOINTS)] = 14_000
    time_delay: Duration = SECOND

    def conditions(self) -> RadioConditions:
        return RadioConditions(
            loss=self.loss,
            burst=self.burst,
            latency_us=self.latency,
            jitter_us=self.jitter,
            duplicate=self.duplicate,
            corrupt=self.corrupt,
            uplink_bps=self.uplink_bps,
            downlink_bps=self.downlink_bps,
        )


class _Meter(Form):
    """The `meter` block of an entry: an emulated meter with a `profile`, or a real one on a `port`."""

    profile: Name | None = None
    port: Annotated[str, typed(parse_port)] | None = None
    protocol: Annotated[str, one_of("c1218", "c1221")] = "c1218"
    user_id: Annotated[int, between(0, 0xFFFF)] = 0
    user: Annotated[str, typed(parse_user)] = "emcm"
    password_env: Name | None = None
    password_file: Name | None = None
    password_pad: Annotated[str, one_of("nul", "space")] = "nul"
    allow_writes: Bool | None = None
    full_reads: Annotated[str, one_of("continue", "as-is")] = "continue"
    baud: Annotated[int, between(50, 4_000_000)] = 9600
    echo: Bool | None = None
    rts: Bool = True
    dtr: Bool = False

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.port is not None and self.profile is not None:
            raise FieldError(("port",), "a meter has both a profile and a port", "keep one of them")
        for key in _PORT_ONLY:
            if self.port is None and key in self.model_fields_set:
                raise FieldError((key,), f"'{key}' is for a real meter", "add a port, or remove it")
        return self


class _Endpoints(Form):
    """One entry of `endpoints`."""

    group: Annotated[str, typed(_parse_group)] = "default"
    count: Annotated[int, between(1, MOST_ENDPOINTS)] = 1
    first_id: Annotated[int, typed(values.parse_endpoint)] | None = None
    kind: Annotated[str, one_of("ansi", "g3")] = "ansi"
    modem: ModemForm | None = None
    meter: _Meter = _Meter.model_construct()
    order: OrderForm | None = None


class _Fleet(Form):
    """The whole file."""

    version: Annotated[int, forms.format_version(1)] = 1
    seed: Annotated[int, between(0, (1 << 63) - 1)] = 1
    start: Text | None = None
    timezone: Zone | None = None
    metering: Bool = False
    transfer_timeout: Duration = DAY
    keep_campaigns: Duration = 90 * DAY
    keep_readings: Duration = 90 * DAY
    relay_deadline: Duration = 5 * MINUTE
    hold_requests: Duration = HOUR
    radio: _Radio = _Radio.model_construct()
    g3: G3Form | None = None
    mdms: MdmsForm | None = None
    endpoints: list[_Endpoints]


class _Profiles:
    """Loads each of a fleet's profiles once, and bounds the memory that they take together."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._by_name: dict[str, Profile] = {}
        self._size = 0

    def load(self, name: str) -> Profile:
        if name not in self._by_name:
            profile = self._by_name[name] = load_profile(name, self._folder)
            self._size += sum(map(len, profile.tables.values()))
            if self._size > MOST_TABLE_BYTES:
                cause = (
                    f"the tables of the fleet's profiles pass the limit of {MOST_TABLE_BYTES:,} bytes in all"
                )
                raise InputError(cause, "use fewer or smaller profiles")
        return self._by_name[name]


def starter() -> str:
    """Return the fleet file that `init` writes, and that `run` uses when there is no file."""
    return resources.files("emcm.fleet").joinpath("starter.yaml").read_text()


def load_fleet_config(path: Path) -> FleetConfig:
    return parse_fleet_config(read_text(path), str(path), path.parent)


def parse_fleet_config(text: str, name: str = "fleet.yaml", folder: Path = Path()) -> FleetConfig:
    return fleet_config_of(parse_yaml(text, name), folder)


def fleet_config_of(tree: YamlTree, folder: Path) -> FleetConfig:
    """Check a parsed fleet file, and return its fleet. The files that it names are relative to `folder`."""
    form = forms.fill(_Fleet, tree)
    if not form.endpoints:
        raise tree.error(("endpoints",), "the fleet has no endpoints", "list at least one")
    if form.transfer_timeout < SECOND:
        raise tree.error(("transfer_timeout",), "no transfer is that quick", "give at least 1s")
    profiles = _Profiles(folder)
    entries = list(zip(form.endpoints, _assign_ids(tree, form), strict=True))
    all_entries = [
        EndpointEntry(entry.kind, entry.group, addresses, entry.modem) for entry, addresses in entries
    ]
    g3 = g3_config_of(tree, form.g3, all_entries, form.seed, folder)
    specs = {
        index: _make_spec(tree, index, entry, addresses, folder, form.timezone, profiles)
        for index, (entry, addresses) in enumerate(entries)
        if entry.kind == "ansi"
    }
    _check_ports(tree, specs)
    _check_metering(tree, form, specs)
    config = FleetConfig(
        tuple(specs.values()),
        g3=g3,
        seed=form.seed,
        start_us=_parse_start(tree, form),
        zone=form.timezone,
        metering=form.metering,
        radio=form.radio.conditions(),
        endpoints_per_access_point=form.radio.endpoints_per_access_point,
        time_delay_us=form.radio.time_delay,
        transfer_timeout_us=form.transfer_timeout,
        retention_us=form.keep_campaigns,
        keep_readings_us=form.keep_readings,
        relay_deadline_us=form.relay_deadline,
        hold_requests_us=form.hold_requests,
        mdms=form.mdms.settings(tree, folder, metering=form.metering) if form.mdms else None,
    )
    if config.start_us is not None and config.has_real_meter:
        raise tree.error(("start",), "a fleet with a real meter runs on the system clock", "remove 'start'")
    return config


def _parse_start(tree: YamlTree, form: _Fleet) -> int | None:
    try:
        return None if form.start is None else values.parse_posix_time(form.start, form.timezone) * SECOND
    except InputError as error:
        raise tree.error(("start",), f"start: {error.cause}", error.fix) from None


def _assign_ids(tree: YamlTree, form: _Fleet) -> list[range]:
    """Return each entry's ids. One without `first_id` takes the first free ids after the entry above it."""
    if sum(entry.count for entry in form.endpoints) > MOST_ENDPOINTS:
        raise tree.error(("endpoints",), f"more than {MOST_ENDPOINTS:,} endpoints", "lower the counts")
    given = {
        index: range(entry.first_id, entry.first_id + entry.count)
        for index, entry in enumerate(form.endpoints)
        if entry.first_id is not None
    }
    taken = sorted(given, key=lambda index: given[index].start)
    for low, high in pairwise(taken):
        if given[high].start < given[low].stop:
            other = tree.line(("endpoints", min(low, high)))
            cause = f"the id {format_endpoint(given[high].start)} overlaps the entry on line {other}"
            raise tree.error(("endpoints", max(low, high), "first_id"), cause, "move or remove first_id")
    ranges: list[range] = []
    free = FreeIds(given[index] for index in taken)
    for index, entry in enumerate(form.endpoints):
        if index not in given:
            given[index] = free.take(entry.count, ranges[-1].stop if ranges else FIRST_ID)
        if given[index].stop - 1 > _LAST_ID:
            raise tree.error(("endpoints", index), "its ids run past 0xffffffff", "lower first_id or count")
        ranges.append(given[index])
    return ranges


def _make_spec(
    tree: YamlTree,
    index: int,
    entry: _Endpoints,
    addresses: range,
    folder: Path,
    zone: tzinfo | None,
    profiles: _Profiles,
) -> EndpointSpec:
    """Resolve one ANSI entry: load its password, and its profile unless its meter is real."""
    form = entry.meter
    place = ("endpoints", index, "meter")
    password_key = "password_env" if form.password_file is None else "password_file"
    with _errors_at(tree, (*place, password_key)):
        settings = _client_settings(form, folder, zone)
    meter: Profile | RealMeter
    if form.port is not None:
        meter = RealMeter(form.port, form.baud, form.rts, form.dtr)
    else:
        with _errors_at(tree, (*place, "profile")):
            meter = profiles.load(form.profile or "generic")
    return EndpointSpec(entry.group, addresses, meter, settings, entry.order.order() if entry.order else None)


def _client_settings(form: _Meter, folder: Path, zone: tzinfo | None) -> ClientSettings:
    """Return how an endpoint talks to its meter. By default it may write only to an emulated one."""
    is_emulated = form.port is None
    if is_emulated and zone is None:
        zone = values.parse_zone("UTC")
    password_file = None if form.password_file is None else folder / form.password_file
    return ClientSettings(
        protocol=form.protocol,
        user_id=form.user_id,
        user=form.user,
        password=load_password(form.password_env, password_file, form.password_pad),
        echo=False if is_emulated else form.echo,
        allow_writes=is_emulated if form.allow_writes is None else form.allow_writes,
        continue_full_reads=form.full_reads == "continue",
        zone=zone,
    )


@contextmanager
def _errors_at(tree: YamlTree, place: Place) -> Iterator[None]:
    """Give an InputError of the block the line of `place`, unless it has a line of its own."""
    try:
        yield
    except InputError as error:
        raise (error if error.line else tree.error(place, str(error), "")) from None


def _check_metering(tree: YamlTree, form: _Fleet, specs: dict[int, EndpointSpec]) -> None:
    if form.relay_deadline < 10 * SECOND:
        raise tree.error(("relay_deadline",), "no relay command is that quick", "give at least 10s")
    for index, spec in specs.items():
        place: Place = ("endpoints", index, "order")
        if spec.order is not None and not form.metering:
            raise tree.error(place, "an order is for metering, which is off", "add `metering: true`")
        if spec.order is not None and spec.order.demandReset and not spec.settings.allow_writes:
            cause = "a demand reset changes the meter"
            raise tree.error((*place, "demand_reset"), cause, "set `allow_writes: true` for it")


def _check_ports(tree: YamlTree, specs: dict[int, EndpointSpec]) -> None:
    """Refuse two endpoints on one port, as they would garble each other's writes."""
    seen = set()
    for index, spec in specs.items():
        if isinstance(spec.meter, RealMeter):
            port = spec.meter.port if "://" in spec.meter.port else os.path.realpath(spec.meter.port)
            place: Place = ("endpoints", index, "meter", "port")
            if port in seen or len(spec.addresses) > 1:
                raise tree.error(place, "several endpoints share this port", "give each its own")
            seen.add(port)
