"""The effects of the faults that only a G3 network has. `emcm.fleet.faults.effects` has the others."""

from typing import TYPE_CHECKING

from emcm.fleet.faults.state import Strike

if TYPE_CHECKING:
    from emcm.fleet.g3.faults import G3FaultTarget


def hang_modem(target: "G3FaultTarget", strike: Strike) -> None:
    modem = target.network.endpoints[strike.address].modem
    if not modem.is_dead:
        strike.count()
    modem.die()


def kick_modem(target: "G3FaultTarget", strike: Strike) -> None:
    modem = target.network.endpoints[strike.address].modem
    has_joined = modem.station.short_address is not None
    if has_joined:
        strike.count()
    modem.kick()


def restart_coordinator(target: "G3FaultTarget", strike: Strike) -> None:
    concentrator = target.network.concentrator
    if concentrator.is_up:
        strike.count()
        concentrator.restart(strike.lasts_us)
