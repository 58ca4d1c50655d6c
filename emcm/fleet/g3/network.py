"""A fleet's G3 network: the power line, its endpoints and its coordinator, wired together."""

import asyncio
import json
from collections.abc import Callable, Collection, Sequence
from datetime import UTC, tzinfo

from emcm.controller.metering.records import RecordStore
from emcm.fleet.g3 import report
from emcm.fleet.g3.concentrator import Concentrator
from emcm.fleet.g3.config import G3Config
from emcm.fleet.g3.endpoint import G3Endpoint
from emcm.fleet.g3.readings import readings_of
from emcm.fleet.network import G3_NETWORK
from emcm.fleet.results import NetworkCounts
from emcm.g3 import stored
from emcm.g3.coordinator import CoordinatorListeners, PolledInterval
from emcm.g3.metrology import G3Metrology, draw_varied_load, installation_s
from emcm.g3.names import PERIOD_S
from emcm.g3.stored import Installation, RegisteredNode
from emcm.kernel.clock import SECOND
from emcm.kernel.log import Logger
from emcm.kernel.store import Journal, Store
from emcm.media.plc.line import PowerLine
from emcm.models.profile import ElectricService


class G3Network:
    """The G3 endpoints of a fleet. It is a `Network`, which documents the methods that they share.

    The coordinator polls the meters by itself, and what it reads goes straight into the controller's records.
    """

    name = G3_NETWORK

    def __init__(
        self,
        store: Store,
        config: G3Config,
        seed: int,
        zone: tzinfo | None,
        get_records: Callable[[], RecordStore | None],
        log: Logger,
        *,
        has_varied_loads: bool = False,
    ) -> None:
        """`get_records` gives None while the controller is down."""
        self.config = config
        self.clock = store.clock
        self._store = store
        self._journal = Journal(store)
        self._seed = seed
        self._has_varied_loads = has_varied_loads
        self._zone = zone or UTC
        self._get_records = get_records
        self._log = log
        self.specs = config.by_address()
        self.line = PowerLine(store.clock, config.line_settings, len(self.specs), seed)
        self.endpoints: dict[int, G3Endpoint] = {}  # all of them from `boot` on, with or without power
        listeners = CoordinatorListeners(self._store_intervals, self._save_reports_if_due)
        self.concentrator = Concentrator(store, self.line, config.polling, listeners, log)
        self._reports_saved_us = 0

    @property
    def addresses(self) -> Collection[int]:
        return self.endpoints

    @property
    def nodes(self) -> dict[int, RegisteredNode]:
        """The coordinator's record of each endpoint that has ever joined."""
        return self.concentrator.coordinator.registry.nodes

    async def boot(self) -> None:
        """Start the coordinator, and then each endpoint at its place on the line."""
        installations = await stored.read_installations(self._store)
        outages = await stored.read_outages(self._store)
        await self.concentrator.boot()
        # The first station is the coordinator's.
        stations = self.line.mesh.stations[1:]
        for station, (address, spec) in zip(stations, self.specs.items(), strict=True):
            service = spec.profile.service
            installation = installations.get(address) or self._install_meter(address, service)
            metrology = G3Metrology(service, self._seed, address, self._zone, *installation)
            metrology.outages = outages.get(address, [])
            self.endpoints[address] = G3Endpoint(
                self.line, station, spec, metrology, self._journal, self._seed, self._log
            )

    async def stop(self) -> None:
        """End every task, and leave the reports for `g3 status` on the stopped fleet."""
        if not self.endpoints:
            return
        reports = self._reports_as_json()
        host_tasks = [endpoint.host.task for endpoint in self.endpoints.values() if endpoint.host]
        tasks = [self.concentrator.coordinator.task, *host_tasks]
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        for name, text in reports.items():
            await stored.save_report_now(self._store, name, text)

    def is_powered(self, address: int) -> bool:
        return self.endpoints[address].host is not None

    def cut_power(self, address: int, duration_us: int) -> None:
        self.endpoints[address].cut_power(duration_us)

    def reset(self, address: int, duration_us: int = 0) -> None:
        self.endpoints[address].restart(duration_us)

    def status(self) -> NetworkCounts:
        joined = sum(endpoint.is_joined for endpoint in self.endpoints.values())
        return {"g3_nodes": len(self.endpoints), "g3_joined": joined}

    def _install_meter(self, address: int, service: ElectricService) -> Installation:
        """Store when a new meter was installed, and its load if that is a varied one."""
        time_s = installation_s(self.clock.now_us)
        varied_load = None
        if self._has_varied_loads:
            varied_load = draw_varied_load(service, self._seed, address, self._zone, time_s)
        installation = Installation(time_s, varied_load)
        stored.save_installation(self._journal, address, installation)
        return installation

    def _reports_as_json(self) -> dict[str, str]:
        return {name: json.dumps(make_report(self)) for name, make_report in report.REPORTS.items()}

    def _save_reports_if_due(self) -> None:
        """Store the reports, in case the process is killed. At most once a period, as cycles may be short."""
        if self.clock.now_us >= self._reports_saved_us + PERIOD_S * SECOND:
            self._reports_saved_us = self.clock.now_us
            for name, text in self._reports_as_json().items():
                stored.save_report(self._journal, name, text)

    def _store_intervals(self, journal: Journal, address: int, intervals: Sequence[PolledInterval]) -> bool:
        """Give polled intervals to the controller. Returns False, to have them read again, if it is down."""
        records = self._get_records()
        if records is None:
            return False
        records.add_readings(readings_of(address, intervals), journal)
        return True
