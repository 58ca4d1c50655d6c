"""A fleet as it is to be built: the fleet file's content, checked and resolved."""

from dataclasses import dataclass, field
from datetime import tzinfo

from emcm.access.settings import Settings
from emcm.kernel.clock import DAY, SECOND
from emcm.media.radio import Conditions
from emcm.models.profile import Profile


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

    @property
    def has_real_meter(self) -> bool:
        return any(isinstance(batch.meter, RealMeter) for batch in self.batches)

    def by_address(self) -> dict[int, Batch]:
        """In id order."""
        batches = sorted(self.batches, key=lambda batch: batch.addresses.start)
        return {address: batch for batch in batches for address in batch.addresses}

    def groups(self) -> dict[str, list[int]]:
        groups: dict[str, list[int]] = {}
        for batch in self.batches:
            groups.setdefault(batch.group, []).extend(batch.addresses)
        return groups
