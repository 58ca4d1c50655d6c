"""Letting fleet time pass until a G3 network has got somewhere. Call these while the clock runs."""

from collections.abc import Callable, Iterable

from emcm.fleet.g3.network import G3Network
from emcm.kernel.clock import MINUTE, SECOND

# Far longer than a node backs off, scans and tries to join.
_SETTLED_US = 30 * MINUTE
_STEP_US = 5 * SECOND


async def until(network: G3Network, condition: Callable[[], bool], within_us: int | None = None) -> bool:
    clock = network.clock
    end_us = None if within_us is None else clock.now_us + within_us
    # Looking costs more in a larger network, where things also take longer.
    step_us = _STEP_US * (1 + len(network.sites) // 100)
    while not condition():
        if end_us is not None and clock.now_us >= end_us:
            return False
        await clock.sleep(step_us if end_us is None else min(step_us, end_us - clock.now_us))
    return True


def has_power(network: G3Network) -> bool:
    return network.concentrator.is_up and all(site.host for site in network.sites.values())


def unpolled(network: G3Network, addresses: Iterable[int], since_us: int) -> list[int]:
    """Those with no successful poll that began at or after `since_us`."""
    nodes = network.nodes
    return [a for a in addresses if a not in nodes or not nodes[a].successes or nodes[a].polled_us < since_us]


async def join_and_poll(network: G3Network, cycles: int) -> None:
    """Until all have joined or joining has stalled, and each that joined has had that many polls since."""
    concentrator = network.concentrator

    def has_settled() -> bool:
        quiet_us = network.clock.now_us - concentrator.coordinator.registry.last_join_us
        return quiet_us >= _SETTLED_US or all(site.is_joined for site in network.sites.values())

    await until(network, has_settled)
    due = {a: node.polls + cycles for a, node in network.nodes.items() if network.sites[a].is_joined}

    def is_finished(address: int) -> bool:
        return network.nodes[address].polls >= due[address] or address in concentrator.coordinator.refused

    await until(network, lambda: all(map(is_finished, due)))
