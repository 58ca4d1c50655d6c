"""One G3 endpoint: its meter, its host and its modem, through power cuts."""

from emcm.fleet.g3.config import G3EndpointSpec
from emcm.g3.host import Host
from emcm.g3.joining import JoinState
from emcm.g3.meter import CosemMeter
from emcm.g3.metrology import G3Metrology
from emcm.g3.stored import delete_outage, save_outage
from emcm.kernel.chance import derive
from emcm.kernel.clock import SECOND, Timer
from emcm.kernel.log import Logger
from emcm.kernel.store import Journal
from emcm.media.plc.line import PowerLine
from emcm.media.plc.mesh import MeshStation
from emcm.media.plc.modem import Modem
from emcm.media.plc.uart import Uart


class G3Endpoint:
    """A meter's host processor and its modem, with a serial line between them.

    The modem and the metrology last as long as the fleet. `host` is built at each start, and is None while
    the endpoint is stopped.
    """

    def __init__(
        self,
        line: PowerLine,
        station: MeshStation,
        spec: G3EndpointSpec,
        metrology: G3Metrology,
        journal: Journal,
        seed: int,
        log: Logger,
    ) -> None:
        self._clock = line.clock
        self._journal = journal
        self._seed = seed
        self._log = log
        self.spec = spec
        self.metrology = metrology
        self.modem = Modem(line, station, spec.modem.dialect)
        self.to_modem = Uart(line.clock, self.modem.receive)
        self.to_host = Uart(line.clock)
        self.modem.write = self.to_host.write
        self.host: Host | None = None
        self._earlier_resets = 0  # of the modem, by the hosts before this one
        self._start_timer: Timer | None = None
        # A stored outage may not be over yet.
        back_us = metrology.outages[-1].end_s * SECOND if metrology.outages else 0
        if back_us > self._clock.now_us:
            self.restart(back_us - self._clock.now_us)
        else:
            self._start()

    @property
    def state(self) -> JoinState:
        return JoinState.BATTERY if self.host is None else self.host.state

    @property
    def is_joined(self) -> bool:
        return self.modem.station.short_address is not None and self.state in (
            JoinState.JOINED,
            JoinState.WATCHING,
        )

    @property
    def modem_resets(self) -> int:
        return self._earlier_resets + (self.host.modem_resets if self.host else 0)

    def cut_power(self, duration_us: int) -> None:
        """Begin an outage. The battery keeps the clock and the load profile, and no energy is used."""
        now_us = self._clock.now_us
        address = self.metrology.serial
        start_s = now_us // SECOND
        end_s = -(-(now_us + duration_us) // SECOND)  # rounded up
        for old in self.metrology.forget_old_outages(start_s):
            delete_outage(self._journal, address, old)
        save_outage(self._journal, address, self.metrology.record_outage(start_s, end_s))
        self.restart(duration_us)

    def restart(self, duration_us: int) -> None:
        """Stop the host and the modem dead. Overlapping stops last until the later of their ends."""
        self.modem.die()
        if self.host is not None:
            self._earlier_resets += self.host.modem_resets
            self.host.go_on_battery()
            self.host = None
            self.to_host.receive = None
        back_us = self._clock.now_us + duration_us
        if self._start_timer:
            back_us = max(back_us, self._start_timer[0])
        self._clock.cancel(self._start_timer)
        self._start_timer = self._clock.call_at(back_us, self._start)

    def _start(self) -> None:
        clock = self._clock
        spec = self.spec
        self.modem.restart()
        meter = CosemMeter(self.metrology, lambda: clock.now_us)
        key = derive(self._seed, self.metrology.serial, "host", clock.now_us)
        self.host = Host(
            clock, meter, spec.modem, spec.password, key, self._log, self.to_modem.write, self.modem.restart
        )
        self.to_host.receive = self.host.port.receive
