"""The radio network as faults see it: its endpoints' radio paths, meter lines, meters and controller."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, cast

from emcm.client.settings import ClientSettings
from emcm.fleet.controller_host import ControllerHost
from emcm.fleet.faults.line import FaultyCable, FaultyLine, LineObserver
from emcm.fleet.faults.meters import MeterFaults
from emcm.fleet.faults.radio import RadioFaults
from emcm.fleet.faults.requests import RequestFaults
from emcm.fleet.faults.state import FaultState
from emcm.fleet.radio_network import RadioNetwork
from emcm.kernel.clock import Clock
from emcm.meter.device import Meter
from emcm.meter.intercepted import InterceptedPort
from emcm.protocols.c1218.services import PASSWORD_SIZE
from emcm.protocols.usp.frames import PROGRAM, is_fragment

if TYPE_CHECKING:
    from emcm.meter.node import Node

_MADE_UP_PASSWORD = b"made up".ljust(PASSWORD_SIZE, b"\0")


class RadioFaultTarget:
    """The `FaultTarget` of the ANSI endpoints. That protocol documents the methods that they share."""

    def __init__(
        self,
        network: RadioNetwork,
        controller_host: ControllerHost,
        clock: Clock,
        make_observer: Callable[[int], LineObserver],
    ) -> None:
        self.network = network
        self.controller_host = controller_host
        self.meters = MeterFaults(network, clock, lambda: clock.now_us)
        self._clock = clock
        self._make_observer = make_observer
        # For each endpoint that has been attached.
        self._states: dict[int, FaultState] = {}
        self._observers: dict[int, LineObserver] = {}
        # By endpoint and point: what to call when it fails there, once for each time that it was armed.
        self._armed: dict[tuple[int, str], list[Callable[[], None]]] = {}
        network.faults.on_fire = self._on_point_failure

    def attach(self, address: int, state: FaultState) -> None:
        if address not in self._states:
            self._states[address] = state
            self._observers[address] = self._make_observer(address)
            self._attach_radio(address, state)
        # An import of the inventory can give an endpoint a new line.
        if address not in self.network.meter_lines.rerouted:
            self._attach_line(address, state)

    def heal(self) -> None:
        self._armed.clear()
        self.network.faults.disarm()
        self.meters.heal()
        for address in self._states:
            # What a real meter has refused is none of our doing, and another try could lock the meter.
            if self.network.meter(address) is not None:
                self.unlock(address)

    def unlock(self, address: int) -> None:
        """Let an endpoint send its password again, and say so to the observer of its line."""
        endpoint = self.network.endpoints.get(address)
        if endpoint is not None and endpoint.meter_queue.settings.password is not None:
            endpoint.unlock()
        if address in self._observers:
            self._observers[address].unlocked()

    def ensure_password(self, address: int) -> None:
        """Make up a password for an endpoint that has none, as only one that is sent can be refused."""
        self.network.give_password(address, _MADE_UP_PASSWORD)

    def arm_point(self, address: int, point: str, on_failure: Callable[[], None]) -> None:
        """Make an endpoint fail the next time that it reaches a point in its code."""
        self._armed.setdefault((address, point), []).append(on_failure)
        self.network.faults.arm(address, point)

    def _attach_radio(self, address: int, state: FaultState) -> None:
        access_point = self.network.cell_of[address].access_point
        access_point.down.paths[address].interfere = RadioFaults(state, downlink=True)
        access_point.up.paths[address].interfere = RadioFaults(state, downlink=False)
        if self._count_status_frame not in access_point.up.watchers:
            access_point.up.watchers.append(self._count_status_frame)

    def _attach_line(self, address: int, state: FaultState) -> None:
        lines = self.network.meter_lines
        observer = self._observers[address]
        self.network.faults.after_operation[address] = partial(state.count, "operation")
        lines.port_makers[address] = partial(_make_faulty_port, state, observer)
        lines.rerouted[address] = partial(self._make_faulty_line, address, state)
        lines.reset_port(address)

    def _make_faulty_line(self, address: int, state: FaultState) -> FaultyLine:
        """Make the line for one session with an endpoint's meter."""
        get_port = partial(self.network.meter_lines.port, address)
        reset_port = partial(self.network.meter_lines.reset_port, address)
        observer = self._observers[address]
        if self.network.specs[address].settings.association is None:
            cable = FaultyCable(state, get_port, reset_port)
            cable.begin_session()
            return FaultyLine(self._clock, cable, observer)
        from emcm.fleet.faults.datagrams import FaultyDatagramLine, FaultyDatagramPath

        get_node = cast("Callable[[], Node]", get_port)
        return FaultyDatagramLine(self._clock, FaultyDatagramPath(state, get_node, reset_port), observer)

    def _on_point_failure(self, address: int, point: str) -> None:
        if callbacks := self._armed.get((address, point)):
            on_failure = callbacks.pop(0)
            on_failure()

    def _count_status_frame(self, addresses: Sequence[int], raw: bytes) -> None:
        is_program_status = raw[1] == PROGRAM and not is_fragment(raw)
        if is_program_status and addresses[0] in self._states:
            self._clock.call_later(0, self._states[addresses[0]].count, "status")


def _make_faulty_port(
    state: FaultState, observer: LineObserver, meter: Meter, settings: ClientSettings
) -> "InterceptedPort | Node":
    interceptor = RequestFaults(state, observer).intercept
    association = settings.association
    if association is None:
        return InterceptedPort(interceptor, meter, settings.protocol)
    from emcm.meter.intercepted_node import InterceptedNode
    from emcm.meter.node import NodeOptions

    return InterceptedNode(interceptor, meter, association.called, NodeOptions(association.security))
