"""One G3 endpoint: its supply, its host and its modem, through power cuts."""

from structlog.typing import FilteringBoundLogger

from emcm.fleet.g3.config import G3EndpointSpec
from emcm.g3.host import Host
from emcm.g3.joining import JoinState
from emcm.g3.meter import CosemMeter
from emcm.g3.metrology import G3Metrology
from emcm.g3.stored import OUTAGES
from emcm.kernel.chance import derive
from emcm.kernel.clock import SECOND, Timer
from emcm.kernel.store import Journal
from emcm.media.plc.line import PowerLine
from emcm.media.plc.mesh import MeshStation
from emcm.media.plc.modem import Modem
from emcm.media.plc.uart import Uart


class G3Endpoint:
    def __init__(
        self,
        line: PowerLine,
        station: MeshStation,
        batch: G3EndpointSpec,
        supply: G3Metrology,
        journal: Journal,
        seed: int,
        log: FilteringBoundLogger,
    ) -> None:
        self._clock, self._journal, self._seed, self._log = line.clock, journal, seed, log
        self.batch, self.supply = batch, supply
        self.modem = Modem(line, station, batch.modem.dialect)
        self.to_modem, self.to_host = Uart(line.clock, self.modem.receive), Uart(line.clock)
        self.modem.write = self.to_host.write
        self.host: Host | None = None
        self._earlier_resets = 0
        self._return: Timer | None = None
        back_us = supply.outages[-1].end_s * SECOND if supply.outages else 0
        if back_us > self._clock.now_us:
            self.restart(back_us - self._clock.now_us)
        else:
            self._start()

    @property
    def state(self) -> JoinState:
        return JoinState.BATTERY if self.host is None else self.host.state

    @property
    def is_joined(self) -> bool:
        return self.modem.station.short is not None and self.state in (JoinState.JOINED, JoinState.WATCHING)

    @property
    def modem_resets(self) -> int:
        return self._earlier_resets + (self.host.modem_resets if self.host else 0)

    def cut_power(self, duration_us: int) -> None:
        """The battery keeps the clock and the profile, and the customer uses nothing."""
        now_us, serial = self._clock.now_us, self.supply.serial
        for old in self.supply.forget_old_outages(now_us // SECOND):
            self._journal.delete(OUTAGES, (serial, old.start_s))
        outage = self.supply.interrupt(now_us // SECOND, -(-(now_us + duration_us) // SECOND))
        self._journal.put(OUTAGES, (serial, *outage))
        self.restart(duration_us)

    def restart(self, duration_us: int) -> None:
        """Host and modem stop dead. Overlapping stops last until the later of their ends."""
        self.modem.die()
        if self.host is not None:
            self._earlier_resets += self.host.modem_resets
            self.host.go_on_battery()
            self.host = self.to_host.receive = None
        back_us = max(self._clock.now_us + duration_us, self._return[0] if self._return else 0)
        self._clock.cancel(self._return)
        self._return = self._clock.call_at(back_us, self._start)

    def _start(self) -> None:
        clock, batch = self._clock, self.batch
        self.modem.restart()
        meter = CosemMeter(self.supply, lambda: clock.now_us)
        key = derive(self._seed, self.supply.serial, "host", clock.now_us)
        wires = self.to_modem.write, self.modem.restart
        self.host = Host(clock, meter, batch.modem, batch.password, key, self._log, *wires)
        self.to_host.receive = self.host.port.receive
