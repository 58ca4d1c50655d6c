"""The G3 network as faults see it: each endpoint's place on the power line, and its serial line."""

from functools import partial

from emcm.fleet.faults.state import FaultState
from emcm.fleet.g3.network import G3Network
from emcm.media.radio import flip_bit


class G3FaultTarget:
    """The `FaultTarget` of the G3 endpoints. That protocol documents the methods."""

    def __init__(self, network: G3Network) -> None:
        self.network = network

    def attach(self, address: int, state: FaultState) -> None:
        endpoint = self.network.endpoints[address]
        endpoint.modem.station.is_jammed = lambda: state.strikes("jam") or state.strikes("loss")
        endpoint.to_host.interfere = endpoint.to_modem.interfere = partial(_spoil_serial_bytes, state)

    def heal(self) -> None:
        """Do nothing, as a host resets a hung modem and joins again by itself."""


def _spoil_serial_bytes(state: FaultState, data: bytes) -> bytes:
    if state.strikes("unplug"):
        return b""
    if state.strikes("noise"):
        return flip_bit(data, state.draw())
    return data
