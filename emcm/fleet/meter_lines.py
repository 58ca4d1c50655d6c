"""The meters of a fleet, and the line from each endpoint to its own."""

from collections import Counter
from collections.abc import Callable
from datetime import UTC
from typing import TYPE_CHECKING

from emcm.client.settings import ClientSettings
from emcm.controller.inventory.stored import factory_serial
from emcm.fleet.config import EndpointSpec, FleetConfig, RealMeter
from emcm.kernel.store import Store
from emcm.links.line import Line
from emcm.links.meter_ports import line_to_meter
from emcm.media.serial_line import QuickLine
from emcm.meter.device import Meter
from emcm.meter.live_tables import takes_serial
from emcm.meter.port import Port
from emcm.meter.storage import MeterStorage
from emcm.models.profile import Profile

if TYPE_CHECKING:
    from emcm.meter.node import Node

# Above every endpoint id, which is the serial number of that endpoint's own meter.
_SERIAL_STEP = 10**10


class MeterLines:
    """The emulated meters of the ANSI endpoints, and each endpoint's line to its meter, emulated or real.

    A `Meter` holds the tables, and its `Port` the state of a session. With C12.22, the port is a `Node`.
    Each is built when it is first needed.
    """

    def __init__(self, store: Store, specs: dict[int, EndpointSpec], config: FleetConfig) -> None:
        self._clock = store.clock
        self._stopped_us = store.stored_time_us or 0
        self._specs = specs  # the radio network's own, which an import changes
        self._config = config
        self._storage = MeterStorage(store)
        self._meters: dict[int, Meter] = {}
        self._ports: dict[int, Port | Node] = {}
        # The endpoints' own meters, while others are in their sockets.
        self._set_aside: dict[int, Meter] = {}
        # For each endpoint, how often its meter has been swapped, or swapped back.
        self.swaps: Counter[int] = Counter()
        # Called with the endpoint, just before its meter is swapped or swapped back.
        self.on_swap: Callable[[int], None] = lambda address: None
        # For faults: what makes an emulated meter's line and port, in place of the plain ones.
        self.rerouted: dict[int, Callable[[], Line]] = {}
        self.port_makers: dict[int, Callable[[Meter, ClientSettings], Port | Node]] = {}
        # For traces: what wraps the line to any meter.
        self.taps: dict[int, Callable[[Line, ClientSettings], Line]] = {}

    async def restore(self) -> None:
        """Give the meters what they had stored. Their faults ended when the last run stopped."""
        await self._storage.restore(self.meter)
        for meter in self._meters.values():
            meter.end_data_faults(self._stopped_us)

    def meter(self, address: int) -> Meter | None:
        """Return an endpoint's emulated meter. None if the meter is real, or the endpoint is not here."""
        spec = self._specs.get(address)
        if address not in self._meters and spec is not None and not isinstance(spec.meter, RealMeter):
            meter = new_meter(self._config, spec.meter, address, spec.settings.password)
            meter.on_change = self._storage.save
            meter.label = spec.serial(address)
            self._meters[address] = meter
        return self._meters.get(address)

    def port(self, address: int) -> "Port | Node":
        if address not in self._ports:
            meter = self.meter(address)
            assert meter is not None
            make_port = self.port_makers.get(address, _make_plain_port)
            self._ports[address] = make_port(meter, self._specs[address].settings)
        return self._ports[address]

    def swap(self, address: int) -> Meter:
        """Put a new meter of the same model in the socket, with a serial number and a load of its own.

        Nothing of it is stored, and the endpoint's own meter keeps all that it holds.
        """
        old = self.meter(address)
        assert old is not None
        self.on_swap(address)
        self._set_aside.setdefault(address, old)
        self.swaps[address] += 1
        serial = self.swaps[address] * _SERIAL_STEP + address
        self._meters[address] = new_meter(self._config, old.profile, serial, old.password)
        self.reset_port(address)
        return self._meters[address]

    def is_swapped(self, address: int) -> bool:
        return address in self._set_aside

    def swap_back(self, address: int) -> None:
        """Put the endpoint's own meter back in the socket, if it was swapped."""
        if self.is_swapped(address):
            self.on_swap(address)
            self._meters[address] = self._set_aside.pop(address)
            self.swaps[address] += 1
            self.reset_port(address)

    def discard(self, address: int) -> None:
        """Take an endpoint's meter away, with all that it stored."""
        self.swap_back(address)
        meter = self._meters.pop(address, None)
        if meter is not None:
            for table in meter.changed:
                self._storage.save(address, table, b"")
        for by_address in (self._ports, self.rerouted, self.port_makers):
            by_address.pop(address, None)

    def reset_port(self, address: int) -> None:
        """Make the meter forget its session."""
        self._ports.pop(address, None)

    def connect(self, address: int) -> Line:
        """Return a line to an endpoint's meter, not yet open."""
        line: Line
        if isinstance(real := self._specs[address].meter, RealMeter):
            line = line_to_meter(real.port, real.baud, rts=real.rts, dtr=real.dtr)
        elif address in self.rerouted:
            line = self.rerouted[address]()
        else:
            line = QuickLine(self._clock, self.port(address))
        return self.taps[address](line, self._specs[address].settings) if address in self.taps else line


def new_meter(config: FleetConfig, profile: Profile, serial: int, password: bytes | None = None) -> Meter:
    """Make an emulated meter with a fleet's zone, seed and kind of load."""
    meter = Meter(profile, serial, config.zone or UTC, password, seed=config.seed)
    meter.starts_varied = config.has_varied_loads
    return meter


def serial_in_file(config: FleetConfig, address: int) -> str | None:
    """Return the serial number of the meter that the fleet file gives an endpoint.

    It is unknown if that meter is real or shows none, or if an import has put another in its place.
    """
    spec = config.file_spec_of(address)
    if spec is None or isinstance(spec.meter, RealMeter) or address in config.inventory.devices:
        return None
    serial = factory_serial(address)
    return serial if takes_serial(spec.meter, serial) else None


def _make_plain_port(meter: Meter, settings: ClientSettings) -> "Port | Node":
    """Make the port of an emulated meter, which speaks as its endpoint's settings expect."""
    association = settings.association
    if association is None:
        return Port(meter, settings.protocol)
    from emcm.meter.node import Node, NodeOptions

    return Node(meter, association.called, NodeOptions(association.security))
