"""What `g3 status` and `g3 topology` print. The keys of these reports, and their order, are the JSON's."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from hashlib import blake2b
from ipaddress import IPv6Address
from typing import NotRequired, Protocol, TypedDict, cast

from emcm.fleet.g3.concentrator import Concentrator
from emcm.fleet.g3.config import G3Config
from emcm.fleet.g3.endpoint import G3Endpoint
from emcm.fleet.results import without_none
from emcm.g3.stored import RegisteredNode
from emcm.kernel.clock import SECOND, Clock
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint, format_time
from emcm.media.plc import mesh
from emcm.media.plc.line import PowerLine
from emcm.protocols.ipv6 import link_local


class ReportedNetwork(Protocol):
    """What the reports read of a `G3Network`. That imports this file, to store them."""

    clock: Clock
    config: G3Config
    line: PowerLine
    concentrator: Concentrator
    endpoints: dict[int, G3Endpoint]

    @property
    def nodes(self) -> Mapping[int, RegisteredNode]: ...


class PollTotals(TypedDict):
    """How the polls of one endpoint, or of all, have gone. The means are over the successful ones."""

    polls: int
    successes: int
    errors: int
    success_rate: NotRequired[float]
    mean_poll_seconds: NotRequired[float]
    object_seconds: NotRequired[dict[str, float]]


class EndpointStatus(PollTotals):
    endpoint: str
    group: str
    state: str
    joined: bool
    short_address: NotRequired[int]
    joins: int
    modem_resets: int
    problem: NotRequired[str]


class G3Status(PollTotals):
    """What `g3 status` shows."""

    time: str
    pan: int
    coordinator: str  # "up" or "down"
    nodes: int
    joined: int
    polled: int
    cycles: int
    cycle_seconds: NotRequired[float]
    frames: int
    usi_frames: int
    digest: str
    endpoints: list[EndpointStatus]


class NeighbourLink(TypedDict):
    short_address: int
    lqi: int


class EndpointPlace(TypedDict):
    """Where one endpoint is in the mesh."""

    endpoint: str
    group: str
    joined: bool
    # Once it has a short address.
    short_address: NotRequired[int]
    address: NotRequired[str]
    neighbours: NotRequired[list[NeighbourLink]]
    # Once its route to the coordinator is known.
    hops: NotRequired[int]
    next_hop: NotRequired[int | None]
    lqi: NotRequired[int]
    cost: NotRequired[int]
    weak_links: NotRequired[int]


class G3Topology(TypedDict):
    """What `g3 topology` shows."""

    time: str
    pan: int
    endpoints: list[EndpointPlace]


def named(name: str, network: ReportedNetwork | None) -> G3Status | G3Topology:
    """Return the report of that name. Raises InputError if there is no network, or no such report."""
    if network is None or name not in REPORTS:
        raise no_network()
    return REPORTS[name](network)


def no_network() -> InputError:
    return InputError("this fleet has no G3 network", "give an entry of the fleet file `kind: g3`")


def status(network: ReportedNetwork) -> G3Status:
    """Return the statistics of joining and polling, for the whole network and for each endpoint."""
    coordinator = network.concentrator.coordinator
    endpoints = network.endpoints
    registered = network.nodes
    nodes = {address: registered.get(address) or RegisteredNode(address, 0) for address in endpoints}
    node_digests = b"".join(address.to_bytes(4) + node.digest for address, node in nodes.items())
    fields = {
        "time": format_time(network.clock.now_us),
        "pan": network.config.line_settings.pan,
        "coordinator": "up" if network.concentrator.is_up else "down",
        "nodes": len(nodes),
        "joined": sum(endpoint.is_joined for endpoint in endpoints.values()),
        "polled": sum(node.successes > 0 for node in nodes.values()),
        "cycles": coordinator.cycles,
        "cycle_seconds": _mean_s(coordinator.cycles_us, coordinator.cycles),
        **_poll_totals(nodes.values()),
        "frames": network.line.mesh.frames.total(),
        "usi_frames": sum(each.to_host.frames + each.to_modem.frames for each in endpoints.values()),
        "digest": blake2b(node_digests, digest_size=16).hexdigest(),
        "endpoints": [_endpoint_status(endpoints[address], node) for address, node in nodes.items()],
    }
    return cast(G3Status, without_none(fields))


def topology(network: ReportedNetwork) -> G3Topology:
    """Return each endpoint's neighbours, and its route to the coordinator."""
    return {
        "time": format_time(network.clock.now_us),
        "pan": network.config.line_settings.pan,
        "endpoints": [
            _endpoint_place(network, address, endpoint) for address, endpoint in network.endpoints.items()
        ],
    }


REPORTS: dict[str, Callable[[ReportedNetwork], G3Status | G3Topology]] = {
    "status": status,
    "topology": topology,
}


def _endpoint_status(endpoint: G3Endpoint, node: RegisteredNode) -> EndpointStatus:
    host_problem = endpoint.host.problem if endpoint.host else None
    fields = {
        "endpoint": format_endpoint(node.endpoint),
        "group": endpoint.spec.group,
        "state": endpoint.state.value,
        "joined": endpoint.is_joined,
        "short_address": endpoint.modem.station.short_address,
        "joins": node.joins,
        "modem_resets": endpoint.modem_resets,
        **_poll_totals([node]),
        "problem": host_problem or node.last_error or None,
    }
    return cast(EndpointStatus, without_none(fields))


def _poll_totals(nodes: Iterable[RegisteredNode]) -> dict[str, object]:
    """Return the fields of `PollTotals`, with None for those that are to be left out."""
    polls = successes = total_us = 0
    object_us = Counter[str]()
    for node in nodes:
        polls += node.polls
        successes += node.successes
        total_us += node.total_us
        object_us.update(node.object_us)
    object_seconds = {name: _mean_s(spent_us, successes) for name, spent_us in object_us.items()}
    return {
        "polls": polls,
        "successes": successes,
        "errors": polls - successes,
        "success_rate": round(successes / polls, 4) if polls else None,
        "mean_poll_seconds": _mean_s(total_us, successes),
        "object_seconds": object_seconds or None,
    }


def _endpoint_place(network: ReportedNetwork, address: int, endpoint: G3Endpoint) -> EndpointPlace:
    """Return one endpoint's row of the topology."""
    station = endpoint.modem.station
    place = EndpointPlace(
        endpoint=format_endpoint(address), group=endpoint.spec.group, joined=endpoint.is_joined
    )
    if station.short_address is not None:
        place["short_address"] = station.short_address
        place["address"] = str(
            IPv6Address(link_local(network.config.line_settings.pan, station.short_address))
        )
        place["neighbours"] = [
            {"short_address": other.short_address, "lqi": lqi}
            for other, lqi in station.links.items()
            if other.short_address is not None
        ]
    if path := network.line.mesh.known_path(station):
        next_hop = path[1]
        place["hops"] = len(path) - 1
        place["next_hop"] = next_hop.short_address
        place["lqi"] = station.links[next_hop]
        place["cost"] = mesh.cost(path)
        place["weak_links"] = mesh.weak_links(path)
    return place


def _mean_s(total_us: int, count: int) -> float | None:
    return round(total_us / count / SECOND, 3) if count else None
