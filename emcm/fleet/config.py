"""A fleet as it is to be built: the fleet file's content, checked and resolved."""

from bisect import bisect_right
from dataclasses import dataclass, field
from datetime import tzinfo

from emcm.client.settings import ClientSettings
from emcm.controller import targets
from emcm.controller.inventory.stored import Inventory, ScatteredIds
from emcm.fleet.g3.config import G3Config
from emcm.kernel.clock import DAY, HOUR, MINUTE, SECOND
from emcm.mdms.settings import MdmsSettings
from emcm.media.radio import RadioConditions
from emcm.models.profile import Profile
from emcm.protocols.pb.metering_pb2 import DataOrder


@dataclass(frozen=True, slots=True)
class RealMeter:
    port: str
    baud: int
    rts: bool
    dtr: bool


@dataclass(frozen=True, slots=True, eq=False)
class EndpointSpec:
    """Endpoints with one group and one kind of meter. Only an imported inventory scatters their ids."""

    group: str
    addresses: range | ScatteredIds
    meter: Profile | RealMeter
    settings: ClientSettings
    order: DataOrder | None = None

    @property
    def meter_name(self) -> str:
        return self.meter.port if isinstance(self.meter, RealMeter) else self.meter.name

    def serial(self, address: int) -> str | None:
        """The serial number that the inventory gives a meter."""
        return self.addresses.serials[address] if isinstance(self.addresses, ScatteredIds) else None


@dataclass(frozen=True, slots=True)
class FleetConfig:
    specs: tuple[EndpointSpec, ...]
    seed: int = 1
    start_us: int | None = None
    zone: tzinfo | None = None
    inventory: Inventory = field(default_factory=Inventory, kw_only=True)
    metering: bool = False
    radio: RadioConditions = field(default_factory=RadioConditions)
    endpoints_per_access_point: int = 14_000
    time_delay_us: int = SECOND
    transfer_timeout_us: int = DAY
    retention_us: int = 90 * DAY
    keep_readings_us: int = 90 * DAY
    relay_deadline_us: int = 5 * MINUTE
    hold_requests_us: int = HOUR
    # `batches`, and all that is made of them, leave the G3 endpoints out.
    g3: G3Config | None = None
    mdms: MdmsSettings | None = None
    # The fleet file's batches in id order, sorted when they are first searched.
    _filed_by_id: list[EndpointSpec] = field(default_factory=list, init=False, repr=False, compare=False)

    @property
    def has_real_meter(self) -> bool:
        return any(isinstance(batch.meter, RealMeter) for batch in self.specs)

    def by_address(self) -> dict[int, EndpointSpec]:
        """In id order."""
        found = {address: batch for batch in self.specs for address in batch.addresses}
        return {address: found[address] for address in sorted(found)}

    def order_of(self, address: int) -> DataOrder | None:
        """The fleet file's. It holds for devices that are imported later, too."""
        batch = self._filed_batch(address)
        return None if batch is None else batch.order

    def meter_name_of(self, address: int) -> str:
        batch = self._filed_batch(address)
        return "" if batch is None else batch.meter_name

    def _filed_batch(self, address: int) -> EndpointSpec | None:
        """The fleet file's entry that has this id."""
        batches = self._filed_by_id
        if not batches:
            batches.extend(sorted(self.inventory.filed or self.specs, key=_first_id))
        at = bisect_right(batches, address, key=_first_id) - 1
        return batches[at] if at >= 0 and address in batches[at].addresses else None

    def spread_us(self) -> int:
        """The time over which a full access point's endpoints take their turns, to keep its queue short."""
        size = min(sum(len(batch.addresses) for batch in self.specs), self.endpoints_per_access_point)
        return min(4 * size * self.radio.timing().slot_us, 14 * MINUTE)

    def resolve(self, to: str, *, with_g3: bool = False) -> list[int]:
        if self.g3 is None:
            return targets.resolve(to, self.groups())
        return (self.g3.resolve if with_g3 else self.g3.resolve_ansi)(to, self.groups())

    def groups(self) -> dict[str, list[int]]:
        groups: dict[str, list[int]] = {}
        for batch in self.specs:
            groups.setdefault(batch.group, []).extend(batch.addresses)
        return self.inventory.with_groups(groups)


def _first_id(batch: EndpointSpec) -> int:
    return batch.addresses.start
