"""Letting fleet time pass until a G3 network has got somewhere. Call these while the clock runs."""

from collections.abc import Callable, Iterable

from emcm.fleet.g3.network import G3Network
from emcm.kernel.clock import MINUTE, SECOND

# Far longer than a node backs off, scans and tries to join.
_SETTLED_US = 30 * MINUTE
_STEP_US = 5 * SECOND


async def until(network: G3Network, condition: Callable[[], bool], within_us: int | None = None) -> bool:
    """Wait for a condition. Returns False if `within_us` passes first."""
    clock = network.clock
    end_us = None if within_us is None else clock.now_us + within_us
    # Looking costs more in a larger network, where things also take longer.
    step_us = _STEP_US * (1 + len(network.endpoints) // 100)
    while not condition():
        if end_us is not None and clock.now_us >= end_us:
            return False
        await clock.sleep(step_us if end_us is None else min(step_us, end_us - clock.now_us))
    return True


def has_power(network: G3Network) -> bool:
    """Whether the coordinator and every endpoint are running."""
    return network.concentrator.is_up and all(endpoint.host for endpoint in network.endpoints.values())


def unpolled(network: G3Network, addresses: Iterable[int], since_us: int) -> list[int]:
    """Return the endpoints with no successful poll that began at or after `since_us`."""
    nodes = network.nodes

    def was_polled(address: int) -> bool:
        node = nodes.get(address)
        return node is not None and node.successes > 0 and node.polled_us >= since_us

    return [address for address in addresses if not was_polled(address)]


async def join_and_poll(network: G3Network, cycles: int) -> None:
    """Wait until all have joined or joining has stalled, and then until each that joined has had more polls.

    That is `cycles` more, unless it refuses the password.
    """
    concentrator = network.concentrator

    def has_settled() -> bool:
        quiet_us = network.clock.now_us - concentrator.coordinator.registry.last_join_us
        return quiet_us >= _SETTLED_US or all(endpoint.is_joined for endpoint in network.endpoints.values())

    await until(network, has_settled)
    polls_due = {
        address: node.polls + cycles
        for address, node in network.nodes.items()
        if network.endpoints[address].is_joined
    }

    def is_finished(address: int) -> bool:
        return (
            network.nodes[address].polls >= polls_due[address] or address in concentrator.coordinator.refused
        )

    await until(network, lambda: all(map(is_finished, polls_due)))
