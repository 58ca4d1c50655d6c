"""What a living meter has counted so far. Times are whole seconds since 1970; `wall` ones are its clock's."""

from bisect import bisect_right
from dataclasses import dataclass, field
from operator import itemgetter

from emcm.models.load import Energy, Load

# Why no energy is counted.
OUTAGE, RELAY_OPEN, TEST_MODE = 1, 2, 4

# How many numbers a peak has, before any values of coincidents.
PEAK_SIZE = 5

# Load profile values are worked out from these changes. The longest soak makes about 1,500 for a meter.
_MOST_CHANGES = 5000
_TIME = itemgetter(0)


@dataclass(slots=True)
class RegisterBlock:
    """The total registers, or those of a tier."""

    energy: list[int]
    # For each demand, its peaks since the reset, highest first: value, time, wall, delivered, received.
    # A peak from before a change of programming goes on with the value of each coincident.
    peaks: list[list[list[float]]]
    cumulative: list[float]


@dataclass(slots=True)
class IntervalRun:
    """Load profile intervals that follow each other. Interval n ends at wall n x the interval's length."""

    start_s: int
    first: int
    first_block: int
    dst: bool
    # From an interval on: its number, the clock's offset, and the status bits of that interval alone.
    marks: list[list[int]]
    reprogrammed: bool = False
    # Once it has ended.
    end_s: int | None = None
    count: int = 0
    stopped: bool = False


@dataclass(slots=True)
class Recording:
    table: int
    signature: int
    runs: list[IntervalRun] = field(default_factory=list)
    blocks_read: int = 0


@dataclass(slots=True)
class MetrologyState:
    load: Load
    at_s: int
    # From true time to the clock's.
    offset_s: int
    dst: bool
    # The last day on the clock whose calendar actions were taken.
    day: int
    # Each change in what stops the counting: time, causes, and the energy not counted before then.
    supply: list[list[int]]
    season: int = 0
    price_signal: bool = False
    resets: int = 0
    reset_s: int = 0
    # The energy at the last demand reset.
    reset_energy: list[int] = field(default_factory=lambda: [0, 0])
    sags: int = 0
    swells: int = 0
    blocks: list[RegisterBlock] = field(default_factory=list)
    recordings: list[Recording] = field(default_factory=list)
    # When chance next brings a sag or a swell, if that is after `at_s`. It is not stored.
    disturbance_s: int = 0

    @property
    def wall_s(self) -> int:
        return self.at_s + self.offset_s

    @property
    def causes(self) -> int:
        return self.supply[-1][1]

    def energy(self, time_s: int) -> Energy:
        """What was counted up to a time."""
        since_s, causes, delivered, received = self.supply[-1]
        if time_s < since_s:
            at = max(0, bisect_right(self.supply, time_s, key=_TIME) - 1)
            since_s, causes, delivered, received = self.supply[at]
        total = self.load.energy(since_s if causes or time_s < since_s else time_s)
        return total[0] - delivered, total[1] - received

    def energy_in(self, start_s: int, end_s: int) -> Energy:
        before, after = self.energy(start_s), self.energy(end_s)
        return after[0] - before[0], after[1] - before[1]

    def causes_in(self, start_s: int, end_s: int) -> tuple[int, int]:
        """Those that held for some of a span, and for all of it. What is forgotten counts as an outage."""
        if start_s >= (latest := self.supply[-1])[0]:
            return latest[1], latest[1]
        first = bisect_right(self.supply, start_s, key=_TIME)
        some = every = self.supply[first - 1][1] if first else OUTAGE
        for time_s, causes, _, _ in self.supply[first:]:
            if time_s >= end_s:
                break
            some, every = some | causes, every & causes
        return some, every

    def interrupt(self, causes: int) -> None:
        if causes != self.causes:
            total, counted = self.load.energy(self.at_s), self.energy(self.at_s)
            self.supply.append([self.at_s, causes, total[0] - counted[0], total[1] - counted[1]])
            del self.supply[:-_MOST_CHANGES]
