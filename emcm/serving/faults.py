"""The scenarios' faults on served meters: reading `--fault`, and giving each strike its effect."""

import re
from collections.abc import Sequence

from emcm.fleet.faults.form import LINE_EVENTS, Fault, parse_kind
from emcm.fleet.faults.kinds import KINDS, FaultKind
from emcm.fleet.faults.meters import MeterFaults, shows_serial
from emcm.fleet.faults.needs import why_not_shown
from emcm.fleet.faults.requests import RequestFaults
from emcm.fleet.faults.schedule import FaultSchedule
from emcm.fleet.faults.state import UNTIL_HEALED, Ending, Strike
from emcm.formats.forms import fill_from_keys
from emcm.formats.values import quoted
from emcm.kernel.clock import Clock
from emcm.kernel.errors import InputError
from emcm.meter.device import Meter
from emcm.meter.intercepted import Answer
from emcm.meter.services import MeterServices
from emcm.serving.meter_clock import ServedClock
from emcm.serving.sockets import ServedSockets

# The space before each key. A value may have spaces of its own, as `after=packet 3` does.
_BEFORE_KEY = re.compile(r"\s+(?=[\w-]+=)")


def parse_fault(text: str, protocol: str) -> Fault:
    """Read `KIND key=value …`, with a scenario's keys. With no `for`, it lasts. Raises InputError."""
    fault = fill_from_keys(Fault, _split_keys(text))
    _check_meaning(fault, protocol)
    has_duration = fault.fault.lasts_us is not None
    is_momentary = fault.fault.name == "blink" or fault.is_for_one_packet
    ends_by_itself = is_momentary or fault.fault.ending is Ending.NOTHING
    if fault.lasts is None and has_duration and not ends_by_itself:
        return fault.model_copy(update={"lasts": UNTIL_HEALED})
    return fault


def _split_keys(text: str) -> dict[str, str]:
    """Return the keys and values that a scenario file would have for this fault."""
    kind, *settings = _BEFORE_KEY.split(text.strip())
    if len(kind.split()) != 1 or "=" in kind:
        raise InputError(f"{quoted(text)} is not a kind and its keys", "write it like 'noise rate=10%'")
    _check_kind(parse_kind(kind))
    keys = {"fault": kind}
    for setting in settings:
        key, _, value = setting.partition("=")
        if key in keys:
            raise InputError(f"'{key}' is given twice", "keep one of them")
        keys[key] = value.strip("'\"")
    return keys


def _check_kind(kind: FaultKind) -> None:
    if kind.on_served is None:
        served = ", ".join(name for name, each in KINDS.items() if each.on_served is not None)
        cause = f"the fault {kind.name} strikes an endpoint or its network, and here is only a meter"
        raise InputError(cause, f"use one of: {served}")


def _check_meaning(fault: Fault, protocol: str) -> None:
    """Refuse a fault of another protocol, and the keys that mean something only in a fleet."""
    if protocol not in fault.fault.protocols:
        raise fault.fault.protocol_error()
    if "to" in fault.model_fields_set:
        cause = "'to' names endpoints, and here are only meters"
        raise InputError(cause, "remove it; 'chance' picks a share of the meters")
    if fault.after is not None and fault.after.event not in LINE_EVENTS:
        cause = f"only an endpoint can count {fault.after.event}s, and here is only a meter"
        raise InputError(cause, f"wait for one of: {', '.join(LINE_EVENTS)}")


def _check_meter(fault: Fault, meter: Meter) -> None:
    """Refuse a fault that could never have an effect on this model of meter."""
    name = fault.fault.name
    if reason := why_not_shown(fault.fault, meter.profile):
        raise InputError(reason, "choose another profile")
    if name == "stuck_relay" and not meter.profile.relays.count:
        raise InputError("stuck_relay needs a meter with a relay", "choose a profile that has one")
    if name == "meter_swap" and not shows_serial(meter):
        raise InputError("meter_swap needs a meter with a serial number", "choose a profile with one in ST1")


class ServedFaults(FaultSchedule):
    """Sets faults off on served meters. To their effects it is the `MeterFaultTarget`."""

    def __init__(self, sockets: ServedSockets, clock: Clock, meter_clock: ServedClock, seed: int) -> None:
        super().__init__(clock, seed)
        self.network = sockets
        self.meters = MeterFaults(sockets, clock, meter_clock.now_us)
        self._meter_clock = meter_clock
        # By socket, and not by conversation: a late procedure is still late for a client that connects anew.
        self._request_faults: dict[int, RequestFaults] = {}

    def inject(self, fault: Fault, numbers: Sequence[int]) -> None:
        """Start a fault on the meters in these sockets. Raises InputError if their model can't have it."""
        _check_meter(fault, self.network.meter(numbers[0]))
        self._schedule(fault, numbers)

    def ensure_password(self, address: int) -> None:
        """Do nothing, as it is up to the client whether it sends one."""

    def intercept(
        self, number: int, conversation: MeterServices, answer: Answer, request: bytes, real_us: int
    ) -> bytes:
        """Answer a request to the meter in a socket, under its faults. Given `number`, an `Interceptor`."""

        def answer_in_meter_time(asked: bytes, _real_us: int) -> bytes:
            return answer(asked, self._meter_clock.now_us())

        if number not in self._request_faults:
            self._request_faults[number] = RequestFaults(self.state_of(number))
        return self._request_faults[number].intercept(conversation, answer_in_meter_time, request, real_us)

    def _give_effect(self, kind: FaultKind, strike: Strike) -> None:
        assert kind.on_served is not None
        kind.on_served(self, strike)

    def _note_end(self, strike: Strike) -> None:
        """Do nothing, as served meters keep no history of their faults."""
