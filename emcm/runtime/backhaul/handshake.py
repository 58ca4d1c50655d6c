"""What a shard and its controller must agree on before a frame may pass between them.

A shard introduces itself with a `Hello`. The controller admits it only if all of these hold:

- Both run the same version of emcm.
- Their fleet files agree, by `fingerprint`, and so does the number of shards.
- If either state has met the other side before, it was this same state.
- Neither state is an older copy than the one that the other last worked with.

The last two are there because USP's message numbers only rise. An end that had lost its state would count
from 1 again, and the other would take its messages for old ones and drop them in silence.
"""

import json
import os
from collections.abc import Mapping
from typing import NamedTuple

from emcm import __version__
from emcm.fleet.config import EndpointSpec, FleetConfig, RealMeter
from emcm.kernel.chance import derive
from emcm.kernel.clock import system_time_us
from emcm.kernel.errors import InputError
from emcm.protocols.pb import backhaul_pb2 as pb

PROTOCOL = 3

_OLD_OR_NEW_STATE = "give it its old --state, or give every process a new one"
_NEWEST_STATE = (
    "give it its newest --state, or restore every process from copies made while all were stopped, "
    "or give every process a new --state"
)


class Refusal(NamedTuple):
    """Why a shard is not admitted, and what its operator can do about that."""

    cause: str
    fix: str


SHARD_IS_BEHIND = Refusal(
    "the shard's state has gone back in time: it is an older copy than the one that the controller "
    "last worked with, so it would lose answers and repeat programs",
    _NEWEST_STATE,
)
SHARD_IS_RUNNING = Refusal(
    "this shard is running already, on another copy of its state", "stop one of the two"
)


def unique_name(purpose: str) -> str:
    """Make a name for a state or a session. Unlike all else, it must differ between runs with one seed."""
    return f"{derive(purpose, system_time_us(), os.getpid(), os.uname().nodename):016x}"


def fingerprint(config: FleetConfig) -> dict[str, str]:
    """Return a hash of the value of each key of the fleet file that all processes must agree on.

    Passwords and device paths are each machine's own. Imported groups, G3 and the MDMS are the controller's.
    """
    radio = config.radio
    losses = float(radio.loss), float(radio.burst), float(radio.duplicate), float(radio.corrupt)
    parts = {
        "seed": config.seed,
        "start": config.start_us,
        "timezone": str(config.zone),
        "metering": config.metering,
        "loads": config.has_varied_loads,
        "radio": [*losses, radio.latency_us, radio.jitter_us, radio.uplink_bps, radio.downlink_bps],
        "multicast": config.has_coded_multicast,
        "endpoints_per_access_point": config.endpoints_per_access_point,
        "time_delay": config.time_delay_us,
        "transfer_timeout": config.transfer_timeout_us,
        "keep_campaigns": config.retention_us,
        "keep_readings": config.keep_readings_us,
        "relay_deadline": config.relay_deadline_us,
        "hold_requests": config.hold_requests_us,
        "endpoints": [_describe_spec(spec) for spec in config.specs],
    }
    return {key: f"{derive(json.dumps(value)):016x}" for key, value in parts.items()}


def _describe_spec(spec: EndpointSpec) -> list[object]:
    addresses = spec.addresses
    ids: object
    if isinstance(addresses, range):
        ids = {"first": addresses.start, "count": len(addresses)}
    else:
        ids = list(addresses)
    profile = None if isinstance(spec.meter, RealMeter) else spec.meter.name
    described: list[object] = [spec.group, ids, profile, spec.settings.allow_writes]
    if spec.radio is not None:
        described.append([float(spec.radio.loss), float(spec.radio.burst), spec.radio.latency_us])
    return described


def controller_is_behind(hello: pb.Hello) -> InputError:
    """Make the error that stops a controller whose state lacks what this shard has received from it."""
    shard = f"shard {hello.shard}/{hello.shards}"
    return InputError(
        f"the controller's state has gone back in time: it is an older copy than the one that {shard} "
        "last worked with, so it would use message numbers again and repeat programs",
        _NEWEST_STATE,
    )


def find_refusal(hello: pb.Hello, fleet: Mapping[str, str], ties: Mapping[str, str]) -> Refusal | None:
    """Return why the controller can't admit the shard that sent `hello`, or None if it can.

    `fleet` is the fingerprint of the controller's fleet file, and `ties` are what its state has stored
    of itself and of the shards that it has met.
    """
    if (hello.protocol, hello.version) != (PROTOCOL, __version__):
        ours = f"the controller {__version__} (backhaul {PROTOCOL})"
        return Refusal(
            f"the shard has emcm version {hello.version} (backhaul {hello.protocol}), {ours}",
            "run one version",
        )
    differing = sorted(key for key in {*fleet, *hello.fleet} if fleet.get(key) != hello.fleet.get(key))
    if differing:
        cause = f"their fleet files differ in: {', '.join(differing)}"
        return Refusal(cause, "give all the same file and --seed")
    shards = ties.get("shards", str(hello.shards))
    if shards != str(hello.shards):
        return Refusal(
            f"the fleet has {shards} shards, not {hello.shards}",
            f"give --shard K/{shards} and a new --state",
        )
    if hello.controller not in ("", ties["identity"]):
        return Refusal("the shard's state belongs with another state of the controller", _OLD_OR_NEW_STATE)
    if ties.get(f"shard {hello.shard}", hello.identity) != hello.identity:
        cause = f"there is a shard {hello.shard}/{hello.shards} already, with another state"
        return Refusal(cause, _OLD_OR_NEW_STATE)
    if hello.is_behind:
        return SHARD_IS_BEHIND
    return None
