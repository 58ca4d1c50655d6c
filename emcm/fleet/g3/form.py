"""The fleet file's keys for G3: the `g3` block, and what an entry of that kind takes."""

from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple, Self, TypeVar

from pydantic import AfterValidator, model_validator

from emcm.fleet.g3.config import KIND, G3Config, G3EndpointSpec
from emcm.fleet.meter_form import FleetProfiles, MeterForm
from emcm.formats.forms import Duration, FieldError, Form, Share, Text, between, one_of
from emcm.formats.values import format_duration
from emcm.formats.yaml_tree import Place, YamlTree
from emcm.g3.names import CAPACITY, PERIOD_S
from emcm.g3.settings import DEFAULT_PSK, MAX_HOPS, ModemSettings, PollingSettings, load_password, load_psk
from emcm.kernel.chance import derive
from emcm.kernel.clock import DAY, MILLISECOND, SECOND
from emcm.kernel.errors import InputError
from emcm.media.plc.line import PowerLineSettings
from emcm.protocols.usi.adp import BANDS
from emcm.protocols.usi.framing import DIALECTS, Dialect

T = TypeVar("T")

MOST_NODES = 10_000

# The defaults.
_WIRING = PowerLineSettings()
_POLLING = PollingSettings()
_MODEM = ModemSettings()
# The keys of `meter` that a G3 entry takes, beside those of a profile file.
_METER_KEYS = ("profile", "extends", "password_env")


def _duration_between(shortest_us: int, longest_us: int) -> AfterValidator:
    def check(duration_us: int) -> int:
        if not shortest_us <= duration_us <= longest_us:
            fix = f"use {format_duration(shortest_us)} to {format_duration(longest_us)}"
            raise InputError(f"{format_duration(duration_us)} is out of range", fix)
        return duration_us

    return AfterValidator(check)


class G3Form(Form):
    """The `g3` block: the power line and its coordinator."""

    pan: Annotated[int, between(0, 0xFFFE)] = _WIRING.pan
    band: Annotated[str, one_of(*BANDS)] = BANDS[0]
    hops: Annotated[int, between(1, MAX_HOPS)] = _WIRING.hops
    loss: Share = _WIRING.loss
    latency: Annotated[Duration, _duration_between(0, 400 * MILLISECOND)] = _WIRING.latency_us
    psk_env: Text | None = None
    password_env: Text | None = None
    # Wireshark takes a plain GET from client 1 for STUN, and marks it as malformed.
    client: Annotated[int, between(1, 3)] = 2
    cycle_gap: Annotated[Duration, _duration_between(SECOND, DAY)] = _POLLING.cycle_gap_us
    idle_wait: Annotated[Duration, _duration_between(SECOND, DAY)] = _POLLING.idle_wait_us
    silence: Annotated[Duration, _duration_between(SECOND, DAY)] = _POLLING.silence_us


class ModemForm(Form):
    """The `modem` block of a G3 entry."""

    dialect: Annotated[Dialect, one_of(*DIALECTS)] = _MODEM.dialect
    psk_env: Text | None = None
    psk: Annotated[str, one_of("wrong")] | None = None
    timeout: Annotated[Duration, _duration_between(100 * MILLISECOND, DAY)] = _MODEM.timeout_us
    retries: Annotated[int, between(0, 100)] = _MODEM.retries
    watch_every: Annotated[Duration, _duration_between(SECOND, DAY)] = _MODEM.watch_us

    @model_validator(mode="before")
    @classmethod
    def _no_key_in_the_file(cls, data: object) -> object:
        # The usual error would quote the value.
        if isinstance(data, dict) and str(data.get("psk", "wrong")).strip().lower() != "wrong":
            raise FieldError(("psk",), "'psk' can only be 'wrong'", "give a real one through psk_env")
        return data

    @model_validator(mode="after")
    def _one_psk(self) -> Self:
        if self.psk is not None and self.psk_env is not None:
            raise FieldError(("psk",), "the PSK has two sources", "keep psk or psk_env")
        return self


class EndpointEntry(NamedTuple):
    """One entry of the file's `endpoints`, of either kind, with the ids that it was given."""

    kind: str
    group: str
    addresses: range
    modem: ModemForm | None
    meter: MeterForm


def g3_config_of(
    tree: YamlTree, form: G3Form | None, entries: Sequence[EndpointEntry], seed: int, profiles: FleetProfiles
) -> G3Config | None:
    """Check the G3 parts of a fleet file, and return its network. None if it has no G3 entry."""
    for index, entry in enumerate(entries):
        _check_keys(tree, index, entry)
    g3_entries = {index: entry for index, entry in enumerate(entries) if entry.kind == KIND}
    if not g3_entries:
        if form is not None:
            raise tree.error(("g3",), "no endpoint is on this power line", "give an entry `kind: g3`")
        return None
    if sum(len(entry.addresses) for entry in g3_entries.values()) > MOST_NODES:
        raise tree.error(("endpoints",), f"more than {MOST_NODES:,} G3 endpoints", "lower the counts")

    form = form or G3Form.model_construct()
    psk = _load_at(tree, ("g3", "psk_env"), load_psk, form.psk_env)
    password = _load_at(tree, ("g3", "password_env"), load_password, form.password_env)
    polling = PollingSettings(
        psk=psk or DEFAULT_PSK,
        password=password or f"{derive(seed, 'password'):016x}".encode(),
        cycle_gap_us=form.cycle_gap,
        idle_wait_us=form.idle_wait,
        silence_us=form.silence,
        client=form.client,
        history_s=CAPACITY * PERIOD_S,  # every row that a meter holds
    )
    specs = tuple(
        _make_spec(tree, index, entry, form, polling, profiles) for index, entry in g3_entries.items()
    )
    return G3Config(specs, PowerLineSettings(form.pan, form.hops, form.loss, form.latency), polling)


def _check_keys(tree: YamlTree, index: int, entry: EndpointEntry) -> None:
    """Refuse an entry's keys that are for the other kind of endpoint."""
    place = ("endpoints", index)
    if entry.kind != KIND:
        if entry.modem is not None:
            fix = "add `kind: g3`, or remove it"
            raise tree.error((*place, "modem"), "'modem' is for a G3 endpoint", fix)
        return
    given = tree.data["endpoints"][index]
    if "order" in given:
        raise tree.error((*place, "order"), "'order' is not for a G3 endpoint", "remove it")
    if "radio" in given:
        fix = "remove it; the power line's loss and latency are under `g3`"
        raise tree.error((*place, "radio"), "'radio' is not for a G3 endpoint", fix)
    for key in given.get("meter", ()):
        if key not in _METER_KEYS and key not in entry.meter.inline_keys:
            fix = "for a real modem, use `fleetctl g3 host --port`" if key == "port" else "remove it"
            raise tree.error((*place, "meter", key), f"'{key}' is not for a G3 endpoint", fix)


def _make_spec(
    tree: YamlTree,
    index: int,
    entry: EndpointEntry,
    form: G3Form,
    polling: PollingSettings,
    profiles: FleetProfiles,
) -> G3EndpointSpec:
    """Resolve one G3 entry. Where it gives no PSK or password, it has the coordinator's."""
    place = ("endpoints", index)
    modem = entry.modem or ModemForm.model_construct()
    psk = _load_at(tree, (*place, "modem", "psk_env"), load_psk, modem.psk_env) or polling.psk
    if modem.psk:  # which can only be "wrong"
        psk = bytes(byte ^ 0xFF for byte in psk)
    password = _load_at(tree, (*place, "meter", "password_env"), load_password, entry.meter.password_env)
    profile = profiles.load(entry.meter, (*place, "meter"))
    settings = ModemSettings(
        dialect=modem.dialect,
        band=BANDS.index(form.band),
        psk=psk,
        timeout_us=modem.timeout,
        retries=modem.retries,
        watch_us=modem.watch_every,
    )
    return G3EndpointSpec(entry.group, entry.addresses, profile, settings, password or polling.password)


def _load_at(tree: YamlTree, place: Place, load: Callable[[str], T], text: str | None) -> T | None:
    """Return `load(text)`, or None for no text. An error that has no line of its own gets that of `place`."""
    if text is None:
        return None
    try:
        return load(text)
    except InputError as error:
        raise (error if error.line else tree.error(place, str(error), "")) from None
