"""What the kinds of fault do to a G3 endpoint."""

from functools import partial

from emcm.fleet.faults.trouble import Trouble
from emcm.fleet.g3.network import Network
from emcm.media.radio import flip_bit

# These are spells, which the wires ask about. The others strike at once.
SPELLS = ("loss", "jam", "noise", "unplug")
KINDS = (*SPELLS, "power_cut", "blink", "reset", "modem_hang", "kick", "coordinator_restart")


def wire(network: Network, address: int, trouble: Trouble) -> None:
    site = network.sites[address]
    site.modem.station.is_jammed = lambda: trouble.strikes("jam") or trouble.strikes("loss")
    site.to_host.interfere = site.to_modem.interfere = partial(_spoil, trouble)


def _spoil(trouble: Trouble, data: bytes) -> bytes:
    if trouble.strikes("unplug"):
        return b""
    return flip_bit(data, trouble.draw()) if trouble.strikes("noise") else data


def strike(network: Network, address: int, kind: str, lasts_us: int) -> bool:
    """Returns whether there was anything to break."""
    site = network.sites[address]
    if kind == "coordinator_restart":
        struck = network.concentrator.is_up
        network.concentrator.restart(lasts_us)
    elif kind == "modem_hang":
        struck = not site.modem.is_dead
        site.modem.die()
    elif kind == "kick":
        struck = site.modem.station.short is not None
        site.modem.kick()
    else:
        struck = site.host is not None
        (site.restart if kind == "reset" else site.cut_power)(lasts_us)
    return struck
