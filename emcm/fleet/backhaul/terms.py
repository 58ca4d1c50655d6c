"""What a shard and its controller must agree on before a frame may pass between them."""

import os
from collections.abc import Mapping
from dataclasses import fields

from emcm import __version__
from emcm.fleet.layout import Batch, Layout
from emcm.kernel.chance import derive
from emcm.kernel.clock import system_time_us
from emcm.protocols.pb import backhaul_pb2 as pb

PROTOCOL = 1

# Where the fleet file has another name for it.
_KEYS = {
    "zone": "timezone",
    "retention_us": "keep_campaigns",
}
_ANEW = "give it its old --state, or give every process a new one"


def new_name(purpose: str) -> str:
    """Unlike all else, this must differ between two runs with one seed."""
    return f"{derive(purpose, system_time_us(), os.getpid(), os.uname().nodename):016x}"


def fingerprint(layout: Layout) -> dict[str, str]:
    """Of what the file means, not of its text. Passwords and device paths are each machine's own."""
    parts = {
        _KEYS.get(each.name, each.name.removesuffix("_us")): getattr(layout, each.name)
        for each in fields(layout)
    }
    del parts["register"], parts["g3"]  # imported groups and the power line are the controller's own
    parts["endpoints"] = [
        (batch.group, _ids(batch), getattr(batch.meter, "name", None), batch.settings.allow_writes)
        for batch in parts.pop("batches")
    ]
    parts.pop("mdms", None)  # only the controller serves it
    return {key: f"{derive(str(value)):016x}" for key, value in parts.items()}


def _ids(batch: Batch) -> range | list[int]:
    return batch.addresses if isinstance(batch.addresses, range) else list(batch.addresses)


def refusal(hello: pb.Hello, fleet: Mapping[str, str], ties: Mapping[str, str]) -> tuple[str, str] | None:
    """The cause and the fix, if the controller with this fingerprint and these ties can't take the shard.

    Message numbers only rise. An end that had lost its state would count from 1 again, and the other
    would take its messages for old ones and drop them in silence. So states that have met stay together.
    """
    if (hello.protocol, hello.version) != (PROTOCOL, __version__):
        ours = f"the controller {__version__} (backhaul {PROTOCOL})"
        return (
            f"the shard has emcm version {hello.version} (backhaul {hello.protocol}), {ours}",
            "run one version",
        )
    if differing := sorted(key for key in {*fleet, *hello.fleet} if fleet.get(key) != hello.fleet.get(key)):
        return f"their fleet files differ in: {', '.join(differing)}", "give all the same file and --seed"
    if (shards := ties.get("shards", str(hello.shards))) != str(hello.shards):
        return (
            f"the fleet has {shards} shards, not {hello.shards}",
            f"give --shard K/{shards} and a new --state",
        )
    if hello.controller not in ("", ties["identity"]):
        return "the shard's state belongs with another state of the controller", _ANEW
    if ties.get(f"shard {hello.shard}", hello.identity) != hello.identity:
        return f"there is a shard {hello.shard}/{hello.shards} already, with another state", _ANEW
    return None
