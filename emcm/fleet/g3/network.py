"""A fleet's G3 network: the power line, its endpoints and its coordinator, wired together."""

import asyncio
import json
from collections.abc import Callable, Sequence
from datetime import UTC, tzinfo

from structlog.typing import FilteringBoundLogger

from emcm.controller.metering.records import RecordStore
from emcm.fleet.g3 import report
from emcm.fleet.g3.concentrator import Concentrator
from emcm.fleet.g3.config import G3Config
from emcm.fleet.g3.endpoint import G3Endpoint
from emcm.fleet.g3.readings import readings_of
from emcm.g3.coordinator import CoordinatorListeners, PolledInterval
from emcm.g3.metrology import G3Metrology, MeterOutage, installation_s
from emcm.g3.names import PERIOD_S
from emcm.g3.stored import METERS, OUTAGES, REPORTS, RegisteredNode
from emcm.kernel.clock import SECOND
from emcm.kernel.store import Journal, Store
from emcm.media.plc.line import PowerLine


class G3Network:
    def __init__(
        self,
        store: Store,
        plan: G3Config,
        seed: int,
        zone: tzinfo | None,
        records: Callable[[], RecordStore | None],
        log: FilteringBoundLogger,
    ) -> None:
        """`records` gives None while the controller is down."""
        self._store, self._seed, self._zone, self._records, self._log = store, seed, zone or UTC, records, log
        self.plan, self.clock, self._journal = plan, store.clock, Journal(store)
        self.batches = plan.by_address()
        self.line = PowerLine(store.clock, plan.wiring, len(self.batches), seed)
        self.sites: dict[int, G3Endpoint] = {}
        listeners = CoordinatorListeners(self._take, self._save_cycle)
        self.concentrator = Concentrator(store, self.line, plan.polling, listeners, log)
        self._saved_us = 0

    @property
    def nodes(self) -> dict[int, RegisteredNode]:
        """Those that have ever joined."""
        return self.concentrator.coordinator.registry.nodes

    def summary(self) -> dict[str, int]:
        return {"g3_nodes": len(self.sites), "g3_joined": sum(site.is_joined for site in self.sites.values())}

    async def boot(self) -> None:
        installed: dict[int, int] = dict(await self._store.read(METERS.select))
        outages: dict[int, list[MeterOutage]] = {}
        for address, *outage in await self._store.read(f"{OUTAGES.select} ORDER BY endpoint, start_s"):
            outages.setdefault(address, []).append(MeterOutage(*outage))
        await self.concentrator.boot()
        for station, (address, batch) in zip(self.line.mesh.stations[1:], self.batches.items(), strict=True):
            if address not in installed:
                installed[address] = installation_s(self.clock.now_us)
                self._journal.put(METERS, (address, installed[address]))
            supply = G3Metrology(batch.profile.service, self._seed, address, self._zone, installed[address])
            supply.outages = outages.get(address, [])
            self.sites[address] = G3Endpoint(
                self.line, station, batch, supply, self._journal, self._seed, self._log
            )

    async def stop(self) -> None:
        """End every task, and leave the reports for `g3 status` on the stopped fleet."""
        if not self.sites:
            return
        reports = self._reports()
        tasks = [self.concentrator.coordinator.task, *(s.host.task for s in self.sites.values() if s.host)]
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        for row in reports:
            await self._store.read(REPORTS.put, *row)

    def _reports(self) -> list[tuple[str, str]]:
        return [(name, json.dumps(make(self))) for name, make in report.REPORTS.items()]

    def _save_cycle(self) -> None:
        """In case the process is killed. At most one a period, as cycles may be short."""
        if self.clock.now_us >= self._saved_us + PERIOD_S * SECOND:
            self._saved_us = self.clock.now_us
            for row in self._reports():
                self._journal.put(REPORTS, row)

    def _take(self, journal: Journal, address: int, intervals: Sequence[PolledInterval]) -> bool:
        if (records := self._records()) is not None:
            records.add_readings(readings_of(address, intervals), journal)
        return records is not None
