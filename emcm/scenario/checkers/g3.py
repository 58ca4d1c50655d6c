"""G3 nodes come back unaided, impostors stay out, and every interval is stored as the meter holds it."""

from collections.abc import Sequence
from decimal import Decimal

from emcm.controller.metering.records import EventRecord
from emcm.controller.metering.scaling import Reading
from emcm.fleet.g3 import waiting
from emcm.fleet.g3.network import G3Network
from emcm.g3.names import PERIOD_S
from emcm.kernel.clock import HOUR, MINUTE, SECOND
from emcm.kernel.notation import format_time
from emcm.kernel.store import Journal
from emcm.protocols.usi.pib import LOWEST_GOOD_LQI
from emcm.scenario.checkers import Checker, CheckerContext, Violation, limits

RECOVERS = "g3_recovers"
PSK_REQUIRED = "g3_psk_required"
INTERVALS_KEPT = "g3_intervals_kept"


class G3Checker(Checker):
    """Checks the three invariants of a G3 network. It does nothing in a fleet that has none."""

    def __init__(self, context: CheckerContext) -> None:
        super().__init__(context)
        self._network = context.fleet.g3
        self._stored: dict[int, dict[int, Decimal]] = {}
        if self._network is not None:
            context.fleet.controller_host.subscribers.append(self)

    def on_readings(self, journal: Journal, readings: Sequence[Reading]) -> None:
        if self._network is not None and readings[0].endpoint in self._network.endpoints:
            journal.then(self._note, [each for each in readings if each.quantity == "energy_delivered"])

    def on_event(self, journal: Journal, event: EventRecord) -> None:
        """Do nothing, as G3 endpoints report no events."""

    async def between_steps(self) -> None:
        if (network := self._network) is not None:
            for address, endpoint in network.endpoints.items():
                if _is_impostor(network, address) and (endpoint.is_joined or address in network.nodes):
                    self.context.report(Violation(PSK_REQUIRED, "it joined with the wrong PSK", address))

    async def at_end(self) -> None:
        """Wait until each node that can be polled has been, and check its stored intervals."""
        if (network := self._network) is None or not limits.can_poll(network.config):
            return
        await waiting.until(network, lambda: waiting.has_power(network))
        await self.context.fleet.controller_host.up()
        due = _pollable(network)
        since_us = network.clock.now_us
        polling = network.config.polling
        watch_us = max(spec.modem.watch_us + 100 * spec.modem.timeout_us for spec in network.config.specs)
        cycle_us = polling.cycle_gap_us + len(network.endpoints) * (polling.silence_us + MINUTE)
        patience_us = HOUR + watch_us + polling.idle_wait_us + 20 * cycle_us
        await waiting.until(network, lambda: not waiting.unpolled(network, due, since_us), patience_us)
        await self.context.fleet.committed()
        for address in waiting.unpolled(network, due, since_us):
            state = network.endpoints[address].state
            self.context.report(
                Violation(RECOVERS, f"all was healed, yet it is {state} and not polled", address)
            )
        for address in due:
            self._check_intervals(network, address, since_us // SECOND)
        await self.between_steps()

    def _note(self, readings: Sequence[Reading]) -> None:
        for reading in readings:
            stored = self._stored.setdefault(reading.endpoint, {})
            if (end_s := reading.time_us // SECOND) in stored:
                detail = f"the interval to {format_time(reading.time_us)} was stored twice"
                self.context.report(Violation(INTERVALS_KEPT, detail, reading.endpoint))
            stored[end_s] = reading.value

    def _check_intervals(self, network: G3Network, address: int, until_s: int) -> None:
        metrology = network.endpoints[address].metrology
        stored = self._stored.get(address, {})
        first_s = min(stored, default=until_s - PERIOD_S)
        for end_s in metrology.row_times_s(network.clock.now_us // SECOND):
            if not first_s <= end_s <= until_s:
                continue
            held = Decimal(metrology.row(end_s).delivered_wh) / 1000
            if stored.get(end_s) != held:
                detail = f"the interval to {format_time(end_s * SECOND)} is {held}, not {stored.get(end_s)}"
                self.context.report(Violation(INTERVALS_KEPT, detail, address))


def _is_impostor(network: G3Network, address: int) -> bool:
    return network.specs[address].modem.psk != network.config.polling.psk


def _pollable(network: G3Network) -> list[int]:
    """Return the nodes that have the password, and good links inward through nodes that hold the PSK."""
    reached = {network.line.mesh.root}
    found = []
    for address, endpoint in network.endpoints.items():
        station = endpoint.modem.station
        inward = (other for other, lqi in station.links.items() if lqi >= LOWEST_GOOD_LQI)
        has_route = any(other in reached and other.depth < station.depth for other in inward)
        if has_route and not _is_impostor(network, address):
            reached.add(station)
            if endpoint.spec.password == network.config.polling.password:
                found.append(address)
    return found


CHECKERS = (G3Checker,)
