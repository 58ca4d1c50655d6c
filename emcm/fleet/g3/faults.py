"""What the kinds of fault do to a G3 endpoint."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from emcm.controller import targets
from emcm.fleet.faults.form import Fault
from emcm.fleet.faults.state import FaultState
from emcm.fleet.g3.network import G3Network
from emcm.kernel.errors import InputError
from emcm.media.radio import flip_bit

SHARED = ("power_cut", "blink", "reset", "loss", "jam", "noise", "unplug")
OWN = ("modem_hang", "kick", "coordinator_restart")


class G3Faults:
    def __init__(self, network: G3Network | None) -> None:
        self._network = network
        self._sites = network.sites if network else {}

    def __contains__(self, address: int) -> bool:
        return address in self._sites

    def split(self, fault: Fault, groups: Mapping[str, Sequence[int]]) -> tuple[list[int], list[int]]:
        """The ANSI endpoints and the G3 ones that the fault names and can strike."""
        name, resolve = fault.fault.name, self._network.plan.resolve if self._network else targets.resolve
        named = resolve(fault.to, groups)
        ansi = [] if name in OWN else [address for address in named if address not in self]
        takes = name in (*SHARED, *OWN) and fault.after is None
        g3 = [address for address in named if address in self] if takes else []
        if not ansi and not g3:
            if name in OWN and takes:
                raise InputError(f"the fault {name} is for G3 endpoints", "name one with --to")
            what = "'after'" if name in (*SHARED, *OWN) else f"fault {name}"
            raise InputError(f"a G3 endpoint takes no {what}", f"its faults are {', '.join(SHARED + OWN)}")
        return ansi, g3[:1] if name == "coordinator_restart" else g3

    def wire(self, address: int, trouble: FaultState) -> None:
        """Let spells reach its power line and its serial line."""
        site = self._sites[address]
        site.modem.station.is_jammed = lambda: trouble.strikes("jam") or trouble.strikes("loss")
        site.to_host.interfere = site.to_modem.interfere = partial(_spoil, trouble)

    def strike(self, address: int, kind: str, lasts_us: int, on_effect: Callable[[], None]) -> None:
        assert self._network is not None
        site, concentrator = self._sites[address], self._network.concentrator
        act: Callable[[], None]
        if kind == "coordinator_restart":
            has_effect, act = concentrator.is_up, partial(concentrator.restart, lasts_us)
        elif kind == "modem_hang":
            has_effect, act = not site.modem.is_dead, site.modem.die
        elif kind == "kick":
            has_effect, act = site.modem.station.short is not None, site.modem.kick
        else:
            stop = site.restart if kind == "reset" else site.cut_power
            has_effect, act = site.host is not None, partial(stop, lasts_us)
        if has_effect:
            on_effect()
        act()


def _spoil(trouble: FaultState, data: bytes) -> bytes:
    if trouble.strikes("unplug"):
        return b""
    return flip_bit(data, trouble.draw()) if trouble.strikes("noise") else data
