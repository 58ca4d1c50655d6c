"""After a swap of meters, each reading is filed under the meter that it came from."""

from dataclasses import dataclass

from emcm.controller.metering import queries
from emcm.controller.metering.scaling import INTERVAL, Reading
from emcm.fleet.faults.history import read_strikes
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import format_time
from emcm.meter.data_faults import CLOCK_DRIFT
from emcm.protocols.c1219.config import MANUFACTURER_ID
from emcm.protocols.quantities import FROM_EVENT
from emcm.scenario.checkers import Checker, CheckerContext, Violation
from emcm.scenario.checkers.observing import meter_of

RIGHT_METER = "filed_under_its_meter"


@dataclass(frozen=True, slots=True)
class _Installation:
    """The time that a meter spent in an endpoint's socket."""

    serial: str
    since_us: int
    until_us: int


class SwapChecker(Checker):
    """Records which meter was in each socket when, and checks each reading's serial number against that."""

    def __init__(self, context: CheckerContext) -> None:
        super().__init__(context)
        self._installations: dict[int, list[_Installation]] = {}
        self._with_shifted_clocks: set[int] = set()
        context.fleet.radio.meter_lines.on_swap = self._end_installation

    def on_clock_shifted(self, address: int) -> None:
        self._with_shifted_clocks.add(address)

    async def at_end(self) -> None:
        fleet = self.context.fleet
        if not self._installations:
            return
        await self._note_drifted_clocks()
        for address in self._installations:
            self._end_installation(address)
        async for readings in queries.readings(fleet.store, self._installations):
            for reading in readings:
                if not self._could_be_from_its_meter(reading):
                    what = f"the {reading.kind} of {reading.quantity} at {format_time(reading.time_us)}"
                    detail = f"{what} is filed under meter {reading.meter_serial}, which was not there then"
                    self.context.report(Violation(RIGHT_METER, detail, reading.endpoint))

    async def _note_drifted_clocks(self) -> None:
        """Count each clock that has drifted as shifted, since it too stamps events with a wrong time."""
        fleet = self.context.fleet
        await fleet.fault_history.commit()
        async for strike in read_strikes(fleet.store, 0, fleet.clock.now_us):
            if strike.kind == CLOCK_DRIFT:
                self.on_clock_shifted(strike.endpoint)

    def _end_installation(self, address: int) -> None:
        """Note that the meter now in the socket has been there until this moment."""
        meter = meter_of(self.context.fleet, address)
        now_us = self.context.fleet.clock.now_us
        identity = meter.profile.layouts.decode(MANUFACTURER_ID, meter.read(MANUFACTURER_ID, now_us) or b"")
        installations = self._installations.setdefault(address, [])
        since_us = installations[-1].until_us if installations else 0
        installations.append(_Installation(str(identity["MFG_SERIAL_NUMBER"]).strip(), since_us, now_us))

    def _could_be_from_its_meter(self, reading: Reading) -> bool:
        # A meter goes on recording empty intervals while it is out of the socket.
        if reading.kind == INTERVAL and not reading.value:
            return True
        length_us = (reading.duration_s or 0) * SECOND
        began_us = reading.time_us - length_us
        ended_us = reading.time_us
        if reading.endpoint in self._with_shifted_clocks:
            # A logged event has only its meter's stamp, so a wrong clock can date it to any time.
            if FROM_EVENT in reading.quality:
                return True
            # An interval's time is corrected only by whole intervals.
            began_us = began_us - length_us
            ended_us = ended_us + length_us
        return any(
            installation.serial == reading.meter_serial
            and installation.since_us <= ended_us
            and began_us <= installation.until_us
            for installation in self._installations[reading.endpoint]
        )


CHECKERS = (SwapChecker,)
