"""How a meter's tables have programmed it. Meters that are programmed alike share one of these."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from operator import truediv
from typing import TypeVar

from emcm.kernel.chance import derive
from emcm.models.calendar import Calendar
from emcm.models.profile import Profile
from emcm.models.profile_form import MAX_TABLE_SIZE
from emcm.models.quantities import Quantity
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.intervals import BlockLayout, block_layout
from emcm.protocols.c1219.layouts import Layouts
from emcm.protocols.c1219.shapes import Array
from emcm.protocols.c1219.sources import sources

T = TypeVar("T")

# How often a demand is worked out, and over how long.
_USUAL_DEMAND_S = 900, 900


@dataclass(frozen=True, slots=True)
class RegisterPlan:
    """Which registers a meter keeps, and when it makes self reads: what ST21 and ST22 say."""

    summations: tuple[Quantity, ...] = ()
    # Each with 1 for a maximum, or -1 for a minimum.
    demands: tuple[tuple[Quantity, int], ...] = ()
    # Each with the number of its demand.
    coincidents: tuple[tuple[Quantity, int], ...] = ()
    occurrences: int = 0
    tiers: int = 0
    daily_self_read: bool = False
    weekly_self_read: bool = False
    self_read_on_reset: bool = False
    reset_on_self_read: bool = False


@dataclass(frozen=True, slots=True)
class ProfileChannel:
    """One channel of a load profile: what its intervals record, and what is read at the end of a block."""

    interval: Quantity
    reading: Quantity
    # Stored values are raw ones times this.
    factor: float


@dataclass(frozen=True, slots=True)
class ProfileRecorder:
    """How one load profile set records: what ST61 and ST62 say of it."""

    blocks: Array
    intervals: int
    interval_s: int
    channels: tuple[ProfileChannel, ...]
    # The code of its values' type, from ST62.
    format: int
    # Changes whenever what it recorded would mean something else.
    signature: int
    block: BlockLayout


class MeterSetup:
    """A meter's registers, calendar and load profile sets, as its tables program them.

    A part that makes no sense is left out, and `problems` says why, by the table that it spoils.
    """

    def __init__(self, profile: Profile, layouts: Layouts) -> None:
        self.layouts = layouts
        self.problems: dict[int, LayoutError] = {}
        self._profile = profile
        self.registers = self._part(ids.REGISTERS, self._registers) or RegisterPlan()
        self.present = self._part(ids.PRESENT_VALUES, self._present) or [(), ()]
        self.calendar = self._part(ids.CALENDAR, partial(Calendar, layouts))
        demand_s = self._part(ids.DEMAND_CONTROL, self._demand_interval)
        self.demand_step_s, self.demand_window_s = demand_s or _USUAL_DEMAND_S
        self.recorders: dict[int, ProfileRecorder] = {}
        for table in sorted(profile.live.intersection(ids.PROFILE_DATA)):
            if recorder := self._part(table, partial(self._recorder, table)):
                self.recorders[table] = recorder

    def setting(self, table: int, name: str) -> int:
        """Return the number in a field, or 0 if the meter lacks it."""
        try:
            return int(self.layouts.value(table, name) or 0)
        except LayoutError:
            return 0

    def _part(self, table: int, build: Callable[[], T]) -> T | None:
        """Return what `build` makes for a table, or None if the meter lacks it or it makes no sense."""
        try:
            return build() if table in self._profile.config.tables else None
        except LayoutError as error:
            self.problems[table] = error
            return None

    def _quantities(self, numbers: list[int]) -> tuple[Quantity, ...]:
        service = self._profile.service
        known = sources(self.layouts) if numbers else []
        return tuple(Quantity.of(known[n], service) if n < len(known) else Quantity(service) for n in numbers)

    def _registers(self) -> RegisterPlan:
        """Read which registers are kept."""
        limit = partial(self.layouts.value, ids.REGISTER_LIMITS)
        coupling = limit("SELF_READ_DEMAND_RESET")
        plan = RegisterPlan(
            daily_self_read=bool(limit("DAILY_SELF_READ_FLAG")),
            weekly_self_read=bool(limit("WEEKLY_SELF_READ_FLAG")),
            self_read_on_reset=bool(coupling & 1),
            reset_on_self_read=bool(coupling & 2),
        )
        if ids.REGISTERS not in self._profile.live:
            return plan
        chosen = self.layouts.values(ids.REGISTER_SELECTION)
        demands = enumerate(self._quantities(chosen["DEMAND_SELECT"]))
        coincidents = self._quantities(chosen["COINCIDENT_SELECT"])
        return replace(
            plan,
            summations=self._quantities(chosen["SUMMATION_SELECT"]),
            demands=tuple((each, 1 if n in chosen["MIN_OR_MAX_FLAGS"] else -1) for n, each in demands),
            coincidents=tuple(zip(coincidents, chosen["COIN_DEMAND_ASSOC"], strict=True)),
            occurrences=limit("NBR_OCCUR"),
            tiers=limit("NBR_TIERS"),
        )

    def _present(self) -> list[tuple[Quantity, ...]]:
        """Return the quantities of the present demands, and those of the present values."""
        if ids.PRESENT_VALUES not in self._profile.live:
            return []
        return [self._quantities(numbers) for numbers in self.layouts.values(ids.PRESENT_SELECTION).values()]

    def _demand_interval(self) -> tuple[int, int]:
        """Return the demand's step and window in seconds. Every demand follows ST13's first entry."""
        for entry in self.layouts.value(ids.DEMAND_CONTROL, "INTERVAL_VALUE")[:1]:
            step_s = 60 * entry.get("SUB_INT", entry.get("INT_LENGTH"))
            window_s = step_s * entry.get("INT_MULTIPLIER", 1)
            if not window_s:
                raise LayoutError("ST13 gives a demand interval of 0 minutes")
            return step_s, window_s
        return _USUAL_DEMAND_S

    def _recorder(self, table: int) -> ProfileRecorder:
        """Read how the load profile set in `table` records."""
        number = table - ids.PROFILE_DATA[0] + 1
        control = self.layouts.values(ids.PROFILE_CONTROL)
        blocks = self.layouts.shape(table).members["LP_DATA_SETS"].shape
        intervals = self.setting(ids.PROFILE_LIMITS, f"NBR_BLK_INTS_SET{number}")
        minutes = self.setting(ids.PROFILE_LIMITS, f"MAX_INT_TIME_SET{number}")
        selected = control[f"LP_SEL_SET{number}"]
        unscaled = [1] * len(selected)
        scalars = control.get(f"SCALARS_SET{number}", unscaled)
        divisors = control.get(f"DIVISOR_SET{number}", unscaled)
        if not isinstance(blocks, Array) or not all((blocks.size, intervals, minutes, selected, *divisors)):
            raise LayoutError(f"ST61 or ST62 gives set {number} a count, an interval or a divisor of 0")
        if blocks.size > MAX_TABLE_SIZE:
            raise LayoutError(f"it would have {blocks.size:,} bytes", f"keep to {MAX_TABLE_SIZE:,}")
        values = self._quantities([each["LP_SOURCE_SELECT"] for each in selected])
        readings = self._quantities([each["END_BLK_RDG_SOURCE_SELECT"] for each in selected])
        channels = tuple(map(ProfileChannel, values, readings, map(truediv, scalars, divisors)))
        code = control[f"INT_FMT_CDE{number}"]
        signature = derive(blocks.count, intervals, minutes, code, signature_text(channels))
        return ProfileRecorder(
            blocks,
            intervals,
            60 * minutes,
            channels,
            code,
            signature,
            block_layout(blocks, self.layouts.config),
        )


def signature_text(channels: tuple[ProfileChannel, ...]) -> str:
    """Return the channels as the text that a load profile's signature covers.

    Signatures are stored, and a set whose signature differs starts empty. So this text must never change,
    whatever the classes and their fields are called.
    """
    texts = [
        f"Channel(interval={_quantity_text(each.interval)}, reading={_quantity_text(each.reading)},"
        f" factor={each.factor})"
        for each in channels
    ]
    return f"({texts[0]},)" if len(texts) == 1 else f"({', '.join(texts)})"


def _quantity_text(quantity: Quantity) -> str:
    service = quantity.service
    return (
        f"Quantity(service=Service(load='{service.load}', daily_kwh={service.daily_kwh},"
        f" solar_share={service.solar_share}, phases={service.phases}, volts={service.volts},"
        f" hertz={service.hertz}, history_s={service.history_s}, disturbance_s={service.disturbance_s}),"
        f" code={quantity.code}, accumulates={quantity.accumulates}, per_delivered={quantity.per_delivered},"
        f" per_received={quantity.per_received}, phase={quantity.phase}, scale={quantity.scale},"
        f" offset={quantity.offset})"
    )


@lru_cache(maxsize=256)
def setup_for(profile: Profile, written: tuple[tuple[int, bytes], ...] = ()) -> MeterSetup:
    """Return the shared setup of a meter.

    `written` holds those of the profile's `setup_tables` that differ from a new meter's.
    """
    if not written:
        return MeterSetup(profile, profile.layouts)
    return MeterSetup(profile, Layouts({**profile.tables, **dict(written)}, profile.layouts.catalog))
