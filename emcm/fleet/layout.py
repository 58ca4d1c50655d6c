"""A fleet as it is to be built: the fleet file's content, checked and resolved."""

from dataclasses import dataclass, field
from datetime import tzinfo

from emcm.access.settings import Settings
from emcm.kernel.clock import DAY, HOUR, MINUTE, SECOND
from emcm.media.radio import Conditions
from emcm.models.profile import Profile
from emcm.protocols.pb.metering_pb2 import DataOrder


@dataclass(frozen=True, slots=True)
class RealMeter:
    port: str
    baud: int
    rts: bool
    dtr: bool


@dataclass(frozen=True, slots=True, eq=False)
class Batch:
    """Endpoints with consecutive ids, one group and one kind of meter."""

    group: str
    addresses: range
    meter: Profile | RealMeter
    settings: Settings
    order: DataOrder | None = None

    @property
    def meter_name(self) -> str:
        return self.meter.port if isinstance(self.meter, RealMeter) else self.meter.name


@dataclass(frozen=True, slots=True)
class Layout:
    batches: tuple[Batch, ...]
    seed: int = 1
    start_us: int | None = None
    zone: tzinfo | None = None
    metering: bool = False
    radio: Conditions = field(default_factory=Conditions)
    endpoints_per_access_point: int = 14_000
    time_delay_us: int = SECOND
    transfer_timeout_us: int = DAY
    retention_us: int = 90 * DAY
    keep_readings_us: int = 90 * DAY
    relay_deadline_us: int = 5 * MINUTE
    hold_requests_us: int = HOUR

    @property
    def has_real_meter(self) -> bool:
        return any(isinstance(batch.meter, RealMeter) for batch in self.batches)

    def by_address(self) -> dict[int, Batch]:
        """In id order."""
        batches = sorted(self.batches, key=lambda batch: batch.addresses.start)
        return {address: batch for batch in batches for address in batch.addresses}

    def batch_of(self, address: int) -> Batch:
        return next(batch for batch in self.batches if address in batch.addresses)

    def spread_us(self) -> int:
        """The time over which a full access point's endpoints take their turns, to keep its queue short."""
        size = min(sum(len(batch.addresses) for batch in self.batches), self.endpoints_per_access_point)
        return 4 * size * self.radio.timing().slot_us

    def groups(self) -> dict[str, list[int]]:
        groups: dict[str, list[int]] = {}
        for batch in self.batches:
            groups.setdefault(batch.group, []).extend(batch.addresses)
        return groups
