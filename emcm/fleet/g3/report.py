"""What `g3 status` and `g3 topology` print."""

from collections import Counter
from collections.abc import Callable, Iterable
from hashlib import blake2b
from ipaddress import IPv6Address
from typing import TYPE_CHECKING, Any

from emcm.fleet.g3.endpoint import G3Endpoint
from emcm.g3.stored import RegisteredNode
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint, format_time
from emcm.media.plc import mesh
from emcm.protocols.ipv6 import link_local

if TYPE_CHECKING:
    from emcm.fleet.g3.network import G3Network

Report = dict[str, Any]


def named(name: str, network: "G3Network | None") -> Report:
    if network is None or name not in REPORTS:
        raise no_network()
    return REPORTS[name](network)


def no_network() -> InputError:
    return InputError("this fleet has no G3 network", "give an entry of the fleet file `kind: g3`")


def status(network: "G3Network") -> Report:
    coordinator, known = network.concentrator.coordinator, network.nodes
    nodes = {address: known.get(address) or RegisteredNode(address, 0) for address in network.sites}
    digest = blake2b(b"".join(a.to_bytes(4) + node.digest for a, node in nodes.items()), digest_size=16)
    return _without_absent(
        time=format_time(network.clock.now_us),
        pan=network.plan.wiring.pan,
        coordinator="up" if network.concentrator.is_up else "down",
        nodes=len(nodes),
        joined=sum(site.is_joined for site in network.sites.values()),
        polled=sum(node.successes > 0 for node in nodes.values()),
        cycles=coordinator.cycles,
        cycle_seconds=_mean_s(coordinator.cycles_us, coordinator.cycles),
        **_totals(nodes.values()),
        frames=network.line.mesh.frames.total(),
        usi_frames=sum(site.to_host.frames + site.to_modem.frames for site in network.sites.values()),
        digest=digest.hexdigest(),
        endpoints=[_endpoint(network.sites[address], node) for address, node in nodes.items()],
    )


def _endpoint(site: G3Endpoint, node: RegisteredNode) -> Report:
    return _without_absent(
        endpoint=format_endpoint(node.endpoint),
        group=site.batch.group,
        state=site.state.value,
        joined=site.is_joined,
        short_address=site.modem.station.short,
        joins=node.joins,
        modem_resets=site.modem_resets,
        **_totals([node]),
        problem=(site.host and site.host.problem) or node.last_error or None,
    )


def _totals(nodes: Iterable[RegisteredNode]) -> Report:
    sums, objects = Counter[str](), Counter[str]()
    for node in nodes:
        sums.update(polls=node.polls, successes=node.successes, total_us=node.total_us)
        objects.update(node.object_us)
    polls, successes = sums["polls"], sums["successes"]
    return {
        "polls": polls,
        "successes": successes,
        "errors": polls - successes,
        "success_rate": round(successes / polls, 4) if polls else None,
        "mean_poll_seconds": _mean_s(sums["total_us"], successes),
        "object_seconds": {name: _mean_s(total_us, successes) for name, total_us in objects.items()} or None,
    }


def topology(network: "G3Network") -> Report:
    return {
        "time": format_time(network.clock.now_us),
        "pan": network.plan.wiring.pan,
        "endpoints": [_place(network, address, site) for address, site in network.sites.items()],
    }


def _place(network: "G3Network", address: int, site: G3Endpoint) -> Report:
    station = site.modem.station
    place: Report = {
        "endpoint": format_endpoint(address),
        "group": site.batch.group,
        "joined": site.is_joined,
    }
    if station.short is not None:
        place["short_address"] = station.short
        place["address"] = str(IPv6Address(link_local(network.plan.wiring.pan, station.short)))
        heard = [(other.short, lqi) for other, lqi in station.links.items() if other.short is not None]
        place["neighbours"] = [{"short_address": short, "lqi": lqi} for short, lqi in heard]
    if path := network.line.mesh.known_path(station):
        place |= {"hops": len(path) - 1, "next_hop": path[1].short, "lqi": station.links[path[1]]}
        place |= {"cost": mesh.cost(path), "weak_links": mesh.weak_links(path)}
    return place


def _mean_s(total_us: int, count: int) -> float | None:
    return round(total_us / count / SECOND, 3) if count else None


def _without_absent(**fields: Any) -> Report:
    return {name: value for name, value in fields.items() if value is not None}


REPORTS: dict[str, Callable[["G3Network"], Report]] = {"status": status, "topology": topology}
