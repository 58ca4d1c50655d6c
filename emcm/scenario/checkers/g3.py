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

RECOVERS, PSK_REQUIRED, INTERVALS_KEPT = "g3_recovers", "g3_psk_required", "g3_intervals_kept"


class G3Checker(Checker):
    def __init__(self, post: CheckerContext) -> None:
        super().__init__(post)
        self._network = post.fleet.g3
        self._stored: dict[int, dict[int, Decimal]] = {}
        if self._network is not None:
            post.fleet.controller_host.subscribers.append(self)

    def on_readings(self, journal: Journal, readings: Sequence[Reading]) -> None:
        if self._network is not None and readings[0].endpoint in self._network.sites:
            journal.then(self._note, [each for each in readings if each.quantity == "energy_delivered"])

    def on_event(self, journal: Journal, event: EventRecord) -> None:
        """G3 endpoints report none."""

    async def between_steps(self) -> None:
        if (network := self._network) is not None:
            for address, site in network.sites.items():
                if _is_impostor(network, address) and (site.is_joined or address in network.nodes):
                    self.post.report(Violation(PSK_REQUIRED, "it joined with the wrong PSK", address))

    async def at_end(self) -> None:
        if (network := self._network) is None or not limits.can_poll(network.plan):
            return
        await waiting.until(network, lambda: waiting.has_power(network))
        await self.post.fleet.controller_host.up()
        due, since_us, polling = _pollable(network), network.clock.now_us, network.plan.polling
        watch_us = max(batch.modem.watch_us + 100 * batch.modem.timeout_us for batch in network.plan.specs)
        cycle_us = polling.cycle_gap_us + len(network.sites) * (polling.silence_us + MINUTE)
        patience_us = HOUR + watch_us + polling.idle_wait_us + 20 * cycle_us
        await waiting.until(network, lambda: not waiting.unpolled(network, due, since_us), patience_us)
        await self.post.fleet.committed()
        for address in waiting.unpolled(network, due, since_us):
            state = network.sites[address].state
            self.post.report(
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
                self.post.report(Violation(INTERVALS_KEPT, detail, reading.endpoint))
            stored[end_s] = reading.value

    def _check_intervals(self, network: G3Network, address: int, until_s: int) -> None:
        supply, stored = network.sites[address].supply, self._stored.get(address, {})
        first_s = min(stored, default=until_s - PERIOD_S)
        for end_s in supply.row_times_s(network.clock.now_us // SECOND):
            if first_s <= end_s <= until_s and stored.get(end_s) != (
                held := Decimal(supply.row(end_s)[1]) / 1000
            ):
                detail = f"the interval to {format_time(end_s * SECOND)} is {held}, not {stored.get(end_s)}"
                self.post.report(Violation(INTERVALS_KEPT, detail, address))


def _is_impostor(network: G3Network, address: int) -> bool:
    return network.batches[address].modem.psk != network.plan.polling.psk


def _pollable(network: G3Network) -> list[int]:
    """Those with the password, and with good links inward through nodes that hold the PSK."""
    reached, found = {network.line.mesh.root}, []
    for address, site in network.sites.items():
        station = site.modem.station
        inward = (other for other, lqi in station.links.items() if lqi >= LOWEST_GOOD_LQI)
        if not _is_impostor(network, address) and any(
            o in reached and o.depth < station.depth for o in inward
        ):
            reached.add(station)
            found += [address] if site.batch.password == network.plan.polling.password else []
    return found


CHECKERS = (G3Checker,)
