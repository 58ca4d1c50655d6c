"""A fleet as it is to be built: the fleet file's content, checked and resolved."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from itertools import repeat
from typing import TYPE_CHECKING

from emcm.client.settings import ClientSettings
from emcm.controller import targets
from emcm.controller.inventory.roster import RosterEntry
from emcm.controller.inventory.stored import Inventory
from emcm.kernel.chance import derive
from emcm.kernel.clock import DAY, HOUR, MINUTE, SECOND, Clock
from emcm.links.usp.radio_port import RadioPort, RadioTiming, Transmit
from emcm.media.radio import RadioConditions
from emcm.models.profile import Profile
from emcm.protocols.pb.metering_pb2 import DataOrder

if TYPE_CHECKING:
    from emcm.fleet.export_form import ScheduledExport
    from emcm.fleet.g3.config import G3Config
    from emcm.mdms.settings import MdmsSettings

# See `FleetConfig.spread_us`.
_SLOTS_PER_TURN = 4
_LONGEST_SPREAD_US = 14 * MINUTE


@dataclass(frozen=True, slots=True)
class RealMeter:
    """The line to a meter that is not emulated."""

    port: str
    baud: int
    rts: bool
    dtr: bool


class ScatteredIds:
    """Ids in rising order, which stand in for a range. Each has its meter's serial number, if imported."""

    __slots__ = ("serials", "start")

    def __init__(self, serials: Mapping[int, str | None]) -> None:
        self.serials = dict(sorted(serials.items()))
        self.start = next(iter(self.serials), 0)

    def __contains__(self, address: object) -> bool:
        return address in self.serials

    def __iter__(self) -> Iterator[int]:
        return iter(self.serials)

    def __len__(self) -> int:
        return len(self.serials)


@dataclass(frozen=True, slots=True, eq=False)
class EndpointSpec:
    """ANSI endpoints with one group and one kind of meter. Only an imported inventory scatters their ids."""

    group: str
    addresses: range | ScatteredIds
    meter: Profile | RealMeter
    settings: ClientSettings
    order: DataOrder | None = None
    radio: RadioConditions | None = None  # where theirs differs from the fleet's

    @property
    def meter_name(self) -> str:
        """An emulated meter's profile, or a real one's port and, with C12.22, its ApTitle."""
        if not isinstance(self.meter, RealMeter):
            return self.meter.name
        association = self.settings.association
        return self.meter.port if association is None else f"{self.meter.port} {association.meter_title}"

    @property
    def has_real_meter(self) -> bool:
        return isinstance(self.meter, RealMeter)

    def roster_entry(self) -> RosterEntry:
        return RosterEntry(self.group, self.meter_name)

    def serial(self, address: int) -> str | None:
        """Return the serial number that the inventory gives a meter, if it gives one."""
        return self.addresses.serials[address] if isinstance(self.addresses, ScatteredIds) else None


@dataclass(frozen=True, slots=True)
class AppliedInventory(Inventory):
    """An inventory that has been laid over a fleet file, with the specs that the file itself has."""

    file_specs: tuple[EndpointSpec, ...] = ()


@dataclass(frozen=True, slots=True)
class FleetConfig:
    """All that a fleet is built from. `specs`, and all that is made of them, leave the G3 endpoints out."""

    specs: tuple[EndpointSpec, ...]
    seed: int = 1
    start_us: int | None = None
    zone: tzinfo | None = None
    # Empty until a state's inventory is laid over the file. `specs` then include its devices.
    inventory: AppliedInventory = field(default_factory=AppliedInventory, kw_only=True)
    metering: bool = False
    has_varied_loads: bool = field(default=False, kw_only=True)
    radio: RadioConditions = field(default_factory=RadioConditions)
    has_coded_multicast: bool = field(default=False, kw_only=True)
    endpoints_per_access_point: int = 14_000
    time_delay_us: int = SECOND
    transfer_timeout_us: int = DAY
    retention_us: int = 90 * DAY
    keep_readings_us: int = 90 * DAY
    relay_deadline_us: int = 5 * MINUTE
    hold_requests_us: int = HOUR
    g3: "G3Config | None" = None
    mdms: "MdmsSettings | None" = None
    exports: tuple["ScheduledExport", ...] = ()
    # `file_specs` in id order, sorted when they are first searched.
    _file_specs_by_id: list[EndpointSpec] = field(default_factory=list, init=False, repr=False, compare=False)

    @property
    def has_real_meter(self) -> bool:
        return any(spec.has_real_meter for spec in self.specs)

    @property
    def file_specs(self) -> tuple[EndpointSpec, ...]:
        """The endpoints as the fleet file has them."""
        return self.inventory.file_specs or self.specs

    def count_endpoints(self) -> int:
        return sum(len(spec.addresses) for spec in self.specs)

    def by_address(self) -> dict[int, EndpointSpec]:
        """Return each endpoint's spec, in id order."""
        specs: dict[int, EndpointSpec] = {}
        for spec in sorted(self.specs, key=_first_id):
            specs.update(zip(spec.addresses, repeat(spec)))
        # Ranges never overlap, so they are in order already. Imported ids may lie among another spec's.
        if all(isinstance(spec.addresses, range) for spec in self.specs):
            return specs
        return {address: specs[address] for address in sorted(specs)}

    def g3_roster(self) -> dict[int, RosterEntry]:
        return {} if self.g3 is None else self.g3.roster()

    def order_of(self, address: int) -> DataOrder | None:
        """Return the data order that the fleet file gives an id, even if its meter was imported since."""
        spec = self.file_spec_of(address)
        return None if spec is None else spec.order

    def meter_name_of(self, address: int) -> str:
        """Return the name of the meter that the fleet file gives an id. Empty if the file lacks the id."""
        spec = self.file_spec_of(address)
        return "" if spec is None else spec.meter_name

    def radio_timing(self) -> RadioTiming:
        """Return USP's timers. A multicast waits for all its members, so they suit the slowest endpoint."""
        radios = [self.radio, *(spec.radio for spec in self.file_specs if spec.radio is not None)]
        slowest = max(radios, key=lambda radio: radio.latency_us)
        return slowest.timing(self.transfer_timeout_us)

    def downlink_port(self, clock: Clock, transmit: Transmit, access_point: int) -> RadioPort:
        """Make the port on which the controller sends through the access point with that index."""
        key = derive(self.seed, access_point, "down")
        return RadioPort(clock, transmit, self.radio_timing(), key, is_coded=self.has_coded_multicast)

    def spread_us(self) -> int:
        """Return the time over which an access point's endpoints take turns, to keep its queue short."""
        endpoints = min(self.count_endpoints(), self.endpoints_per_access_point)
        return min(endpoints * _SLOTS_PER_TURN * self.radio.timing().slot_us, _LONGEST_SPREAD_US)

    def groups(self) -> dict[str, list[int]]:
        """Return the members of every group, the imported ones included."""
        own_groups: dict[str, list[int]] = {}
        for spec in self.specs:
            own_groups.setdefault(spec.group, []).extend(spec.addresses)
        return self.inventory.with_groups(own_groups)

    def resolve(
        self, to: str, groups: Mapping[str, list[int]] | None = None, *, with_g3: bool = False
    ) -> list[int]:
        """Return the endpoints that a `--to` list names. Naming a G3 endpoint is an error unless `with_g3`.

        A caller that has kept the result of `groups()` can pass it, which saves time in a large fleet.
        """
        if groups is None:
            groups = self.groups()
        if self.g3 is None:
            return targets.resolve(to, groups)
        if with_g3:
            return self.g3.resolve(to, groups)
        return self.g3.resolve_ansi(to, groups)

    def file_spec_of(self, address: int) -> EndpointSpec | None:
        """Return what the fleet file says of an id, whatever has been imported since."""
        specs = self._file_specs_by_id
        if not specs:
            specs.extend(sorted(self.file_specs, key=_first_id))
        index = bisect_right(specs, address, key=_first_id) - 1
        if index >= 0 and address in specs[index].addresses:
            return specs[index]
        return None


def _first_id(spec: EndpointSpec) -> int:
    return spec.addresses.start
