"""Reading fleet.yaml. Everything is checked here, before any state is touched."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import resources
from itertools import chain, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import model_validator
from pydantic.functional_validators import ModelWrapValidatorHandler

from emcm.client.errors import SettingError
from emcm.client.settings import ClientSettings
from emcm.controller.targets import parse_group
from emcm.fleet.config import EndpointSpec, FleetConfig, RealMeter
from emcm.fleet.free_ids import FreeIds
from emcm.fleet.meter_form import FleetProfiles, MeterForm
from emcm.formats import forms, values
from emcm.formats.files import read_text
from emcm.formats.forms import (
    Bool,
    Duration,
    FieldError,
    Form,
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
from emcm.media.radio import RadioConditions
from emcm.models.profile import Profile

# Most fleets have none of these features, and start sooner without their code.
if TYPE_CHECKING:
    from emcm.controller.metering.order_form import OrderForm
    from emcm.fleet.export_form import ExportForm, ScheduledExport
    from emcm.fleet.g3.config import G3Config
    from emcm.fleet.g3.form import G3Form, ModemForm
    from emcm.mdms.settings import MdmsForm
else:
    OrderForm = forms.imported_when_given("emcm.controller.metering.order_form:OrderForm")
    ExportForm = forms.imported_when_given("emcm.fleet.export_form:ExportForm")
    G3Form = forms.imported_when_given("emcm.fleet.g3.form:G3Form")
    ModemForm = forms.imported_when_given("emcm.fleet.g3.form:ModemForm")
    MdmsForm = forms.imported_when_given("emcm.mdms.settings:MdmsForm")

FIRST_ID = 0x0001_0000
MOST_ENDPOINTS = 1_000_000
_LAST_ID = 0xFFFF_FFFF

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


_Burst = Annotated[float, typed(_parse_burst)]


class _Radio(Form):
    """The `radio` block."""

    loss: Share = 0.0
    burst: _Burst = 1.0
    latency: Duration = 50 * MILLISECOND
    jitter: Duration = 0
    duplicate: Share = 0.0
    corrupt: Share = 0.0
    uplink_bps: _Rate | None = None
    downlink_bps: _Rate | None = None
    multicast: Annotated[str, one_of("repeat", "coded")] = "repeat"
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


class _OwnRadio(Form):
    """The `radio` block of an entry. A key that it leaves out is as in the fleet's."""

    loss: Share | None = None
    burst: _Burst | None = None
    latency: Duration | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _no_keys_of_the_fleet(cls, data: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        for key in data if isinstance(data, dict) else ():
            if key in _Radio.model_fields and key not in cls.model_fields:
                fix = "move it to the top-level `radio`; an entry takes loss, burst and latency"
                raise FieldError((key,), f"'{key}' is for the whole fleet", fix)
        return validate(data)

    def conditions(self, fleet: RadioConditions) -> RadioConditions | None:
        """Return the radio of the entry's endpoints, or None if it is just the fleet's."""
        own = replace(
            fleet,
            loss=fleet.loss if self.loss is None else self.loss,
            burst=fleet.burst if self.burst is None else self.burst,
            latency_us=fleet.latency_us if self.latency is None else self.latency,
        )
        return None if own == fleet else own


class _Endpoints(Form):
    """One entry of `endpoints`."""

    group: Annotated[str, typed(_parse_group)] = "default"
    count: Annotated[int, between(1, MOST_ENDPOINTS)] = 1
    first_id: Annotated[int, typed(values.parse_endpoint)] | None = None
    kind: Annotated[str, one_of("ansi", "g3")] = "ansi"
    modem: ModemForm | None = None
    radio: _OwnRadio | None = None
    meter: MeterForm = MeterForm.model_construct()
    order: OrderForm | None = None


class _Fleet(Form):
    """The whole file."""

    version: Annotated[int, forms.format_version(1)] = 1
    seed: Annotated[int, between(0, (1 << 63) - 1)] = 1
    start: Text | None = None
    timezone: Zone | None = None
    metering: Bool = False
    loads: Annotated[str, one_of("plain", "varied")] = "plain"
    transfer_timeout: Duration = DAY
    keep_campaigns: Duration = 90 * DAY
    keep_readings: Duration = 90 * DAY
    relay_deadline: Duration = 5 * MINUTE
    hold_requests: Duration = HOUR
    radio: _Radio = _Radio.model_construct()
    g3: G3Form | None = None
    mdms: MdmsForm | None = None
    exports: list[ExportForm] | None = None
    endpoints: list[_Endpoints]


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
    profiles = FleetProfiles(tree, folder)
    entries = list(zip(form.endpoints, _assign_ids(tree, form), strict=True))
    g3 = _make_g3_config(tree, form, entries, profiles)
    specs = {
        index: _make_spec(tree, form, index, addresses, folder, profiles)
        for index, (entry, addresses) in enumerate(entries)
        if entry.kind == "ansi"
    }
    specs_of_entries = {index: _one_for_each_ap_title(spec) for index, spec in specs.items()}
    _check_ports(tree, specs_of_entries)
    _check_metering(tree, form, specs)
    config = FleetConfig(
        tuple(chain.from_iterable(specs_of_entries.values())),
        g3=g3,
        seed=form.seed,
        start_us=_parse_start(tree, form),
        zone=form.timezone,
        metering=form.metering,
        has_varied_loads=form.loads == "varied",
        has_coded_multicast=form.radio.multicast == "coded",
        radio=form.radio.conditions(),
        endpoints_per_access_point=form.radio.endpoints_per_access_point,
        time_delay_us=form.radio.time_delay,
        transfer_timeout_us=form.transfer_timeout,
        retention_us=form.keep_campaigns,
        keep_readings_us=form.keep_readings,
        relay_deadline_us=form.relay_deadline,
        hold_requests_us=form.hold_requests,
        mdms=form.mdms.settings(tree, folder, metering=form.metering) if form.mdms else None,
        exports=_make_exports(tree, form, folder, has_readings=form.metering or g3 is not None),
    )
    if config.start_us is not None and config.has_real_meter:
        raise tree.error(("start",), "a fleet with a real meter runs on the system clock", "remove 'start'")
    return config


def _make_g3_config(
    tree: YamlTree, form: _Fleet, entries: list[tuple[_Endpoints, range]], profiles: FleetProfiles
) -> "G3Config | None":
    has_g3_entries = any(entry.kind == "g3" or entry.modem is not None for entry in form.endpoints)
    if form.g3 is None and not has_g3_entries:
        return None
    from emcm.fleet.g3.form import EndpointEntry, g3_config_of

    all_entries = [
        EndpointEntry(entry.kind, entry.group, addresses, entry.modem, entry.meter)
        for entry, addresses in entries
    ]
    return g3_config_of(tree, form.g3, all_entries, form.seed, profiles)


def _make_exports(
    tree: YamlTree, form: _Fleet, folder: Path, *, has_readings: bool
) -> tuple["ScheduledExport", ...]:
    if not form.exports:
        return ()
    from emcm.fleet.export_form import exports_of

    return exports_of(tree, form.exports, folder, has_readings=has_readings)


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
    tree: YamlTree, fleet: _Fleet, index: int, addresses: range, folder: Path, profiles: FleetProfiles
) -> EndpointSpec:
    """Resolve one ANSI entry: load its password, and its profile unless its meter is real."""
    entry = fleet.endpoints[index]
    form = entry.meter
    place = ("endpoints", index, "meter")
    password_key = "password_env" if form.password_file is None else "password_file"
    with _errors_at(tree, (*place, password_key)):
        try:
            settings = form.client_settings(folder, fleet.timezone)
        except SettingError as error:
            raise tree.error((*place, error.setting), f"{error.setting}: {error.cause}", error.fix) from None
    meter: Profile | RealMeter
    if form.port is not None:
        meter = RealMeter(form.port, form.baud, form.rts, form.dtr)
    else:
        meter = profiles.load(form, place)
    order = entry.order.order() if entry.order else None
    radio = entry.radio.conditions(fleet.radio.conditions()) if entry.radio else None
    return EndpointSpec(entry.group, addresses, meter, settings, order, radio)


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


def _one_for_each_ap_title(spec: EndpointSpec) -> list[EndpointSpec]:
    """Split an entry of real C12.22 meters, which share an address. Their titles count up."""
    first = spec.settings.association
    if first is None or not spec.has_real_meter:
        return [spec]
    from emcm.protocols.c1222.titles import title_after

    specs = []
    for steps, address in enumerate(spec.addresses):
        settings = replace(spec.settings, association=replace(first, called=title_after(first.called, steps)))
        specs.append(replace(spec, addresses=range(address, address + 1), settings=settings))
    return specs


def _check_ports(tree: YamlTree, specs_of_entries: dict[int, list[EndpointSpec]]) -> None:
    """Refuse two endpoints on one real meter, as they would garble each other's writes."""
    seen = set()
    for index, specs in specs_of_entries.items():
        for spec in specs:
            if not isinstance(spec.meter, RealMeter):
                continue
            meter = _real_meter_key(spec.meter.port, spec.settings)
            if meter in seen or len(spec.addresses) > 1:
                shared = "port" if spec.settings.association is None else "port and ApTitle"
                place: Place = ("endpoints", index, "meter", "port")
                raise tree.error(place, f"several endpoints share this {shared}", "give each its own")
            seen.add(meter)


def _real_meter_key(port: str, settings: ClientSettings) -> tuple[str, bytes]:
    """Return what is equal for two ways of naming one meter, as far as their addresses show that."""
    association = settings.association
    if association is None:
        return (port if "://" in port else os.path.realpath(port)), b""
    from emcm.protocols.c1222.titles import absolute

    _, _, host_and_port = port.partition("://")
    return host_and_port, absolute(association.called, association.security.base)
