"""What an emulated meter has counted so far. `metrology` advances it, and `metrology_format` stores it.

Times are whole seconds since 1970: true time, or the meter's own clock's where a name says `wall`.
The short lists of numbers are stored as they are, so the order within each is fixed.
"""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from itertools import repeat
from operator import attrgetter, itemgetter

from emcm.models.load import CustomerLoad, Energy, add_energy, subtract_energy

# Stop causes: the bits that say why no energy is counted.
OUTAGE = 1
RELAY_OPEN = 2
TEST_MODE = 4

# Load profile values are worked out from the stop history. The longest soak makes about 1,500 for a meter.
_MOST_STOP_CHANGES = 5000
_MOST_MISCOUNTS = 5000
_TIME = itemgetter(0)


@dataclass(slots=True)
class RegisterBlock:
    """The total registers, or those of a tier."""

    # The parts of an `Energy`.
    energy: list[int]
    # For each demand, its peaks since the reset, highest first: value, time, wall, and the energy's parts.
    # A peak from before a change of programming goes on with the value of each coincident.
    peaks: list[list[list[float]]]
    # For each demand, the sum of its peaks at all the resets.
    cumulative: list[float]
    # What faults have added to the summation registers, if anything, and what those show while stuck.
    error: Energy | None = None
    stuck_at: Energy | None = None
    # Its demands and coincidents as ST23 has them, after the programming that they were encoded for.
    # Whoever changes `peaks` or `cumulative` clears this. It is not stored.
    encoded: tuple[object, bytes, bytes] | None = field(default=None, compare=False)

    @property
    def shown_energy(self) -> Energy:
        """The energy that the summation registers show."""
        if self.stuck_at is not None:
            return self.stuck_at
        return tuple(self.energy) if self.error is None else add_energy(self.energy, self.error)

    def stick(self) -> None:
        self.stuck_at = self.shown_energy

    def release(self) -> None:
        """Let stuck registers go on from what they show."""
        self.error = subtract_energy(self.shown_energy, self.energy)
        self.stuck_at = None

    def move_on(self, delivered_wh: int) -> None:
        """Add to the delivered energy that the registers show."""
        delivered, *others = self.shown_energy
        shown = (delivered + delivered_wh, *others)
        self.error = subtract_energy(shown, self.energy)
        if self.stuck_at is not None:
            self.stuck_at = shown


@dataclass(frozen=True, slots=True)
class Miscount:
    """How a meter that has faults counts energy after `since_s`, until the next of these."""

    since_s: int
    # The energy that had passed by then, and what the meter had made of that.
    true: Energy
    counted: Energy
    # How much of what passes it counts, and whether it mistakes the direction.
    share: float = 1
    is_reversed: bool = False

    def apply(self, true: Energy) -> Energy:
        """Return what has been counted once the energy that has passed has got to `true`."""
        delivered, received, *inductive = subtract_energy(true, self.true)
        passed = (delivered, received, *inductive)
        if self.is_reversed:
            passed = (received, delivered, *[0] * len(inductive))
        return add_energy(self.counted, [int(part * self.share) for part in passed])


@dataclass(slots=True)
class IntervalRun:
    """Load profile intervals that follow each other with no break. Each run starts a new block.

    Intervals are numbered by the clock: interval n ends at the wall time of n times the interval's length.
    """

    start_s: int
    first_interval: int
    # How many blocks the set had recorded before this run.
    first_block: int
    dst: bool
    # One for the start, and one for each interval in which the clock was set or drifted: the interval's
    # number, the clock's offset from then on, and the status bits of that interval alone.
    marks: list[list[int]]
    # Whether a change of programming began it.
    reprogrammed: bool = False
    # Once it has ended: when, with how many intervals, and whether a procedure stopped it.
    end_s: int | None = None
    count: int = 0
    stopped: bool = False


@dataclass(slots=True)
class Recording:
    """What one load profile set has recorded."""

    table: int
    # That of the `ProfileRecorder` that it was recorded with.
    signature: int
    runs: list[IntervalRun] = field(default_factory=list)
    blocks_read: int = 0


@dataclass(slots=True)
class MetrologyState:
    """A meter's registers, load profile and counters, as of the time `at_s`."""

    load: CustomerLoad
    at_s: int
    # What to add to true time to get the wall time.
    offset_s: int
    dst: bool
    # The last day on the clock whose calendar actions were taken.
    day: int
    # Each change in the stop causes: its time, the new causes, and the parts of the energy that
    # had gone uncounted by then.
    stop_history: list[list[int]]
    season: int = 0
    price_signal: bool = False
    # The number of demand resets, and the time and the energy at the last one.
    resets: int = 0
    reset_s: int = 0
    reset_energy: list[int] = field(default_factory=lambda: [0, 0])
    sags: int = 0
    swells: int = 0
    # The totals, and then each tier.
    blocks: list[RegisterBlock] = field(default_factory=list)
    recordings: list[Recording] = field(default_factory=list)
    # In the order of their times. It is empty unless a fault has spoilt this meter's data.
    miscounts: list[Miscount] = field(default_factory=list)
    # When chance next brings a sag or a swell, if that is after `at_s`. It is not stored.
    disturbance_s: int = 0

    @property
    def wall_s(self) -> int:
        return self.at_s + self.offset_s

    @property
    def no_energy(self) -> Energy:
        """An energy of zero, with as many parts as this meter's has."""
        return (0,) * len(self.stop_history[-1][2:])

    @property
    def peak_size(self) -> int:
        """How many numbers a peak has, before any values of coincidents."""
        return 3 + len(self.no_energy)

    @property
    def stop_causes(self) -> int:
        """Why no energy is being counted, or 0 if it is."""
        return self.stop_history[-1][1]

    def energy(self, time_s: int) -> Energy:
        """Return the energy that was counted up to a time."""
        true = self.true_energy(time_s)
        if not self.miscounts:
            return true
        begun = bisect_left(self.miscounts, time_s, key=attrgetter("since_s"))
        # As with stops, the count stands still before the oldest change that is remembered.
        return self.miscounts[begun - 1].apply(true) if begun else self.miscounts[0].counted

    def energies(self, times_s: range) -> list[Energy]:
        """Return the `energy` up to each of these times. It is quicker if counting never stops among them."""
        since_s, causes, *uncounted = self.stop_history[-1]
        if self.miscounts or causes or times_s.start < since_s:
            return list(map(self.energy, times_s))
        return list(map(subtract_energy, self.load.energies(times_s), repeat(uncounted)))

    def true_energy(self, time_s: int) -> Energy:
        """Return the energy that a meter with no fault would have counted up to a time."""
        change = self.stop_history[-1]
        if time_s < change[0]:
            index = max(0, bisect_right(self.stop_history, time_s, key=_TIME) - 1)
            change = self.stop_history[index]
        since_s = change[0]
        causes = change[1]
        # The count stands still during a stop, and before the oldest change that is remembered.
        total = self.load.energy(since_s if causes or time_s < since_s else time_s)
        if len(total) == 2:
            # A plain load's is written out, as each poll comes here four times.
            return total[0] - change[2], total[1] - change[3]
        return subtract_energy(total, change[2:])

    def energy_in(self, start_s: int, end_s: int) -> Energy:
        before = self.energy(start_s)
        after = self.energy(end_s)
        return subtract_energy(after, before)

    def true_energy_in(self, start_s: int, end_s: int) -> Energy:
        return subtract_energy(self.true_energy(end_s), self.true_energy(start_s))

    def change_counting(
        self, *, share: float | None = None, is_reversed: bool | None = None, extra_wh: int = 0
    ) -> None:
        """Count differently after `at_s`, beginning with `extra_wh` delivered. What is not given stays."""
        last = self.miscounts[-1]
        true = self.true_energy(self.at_s)
        delivered, *others = last.apply(true)
        if last.since_s == self.at_s:
            self.miscounts.pop()
        self.miscounts.append(
            Miscount(
                self.at_s,
                true,
                counted=(delivered + extra_wh, *others),
                share=last.share if share is None else share,
                is_reversed=last.is_reversed if is_reversed is None else is_reversed,
            )
        )
        del self.miscounts[:-_MOST_MISCOUNTS]

    def stop_causes_in(self, start_s: int, end_s: int) -> tuple[int, int]:
        """Return the stop causes that held for some of a span, and those that held for all of it.

        The time before the oldest change that is remembered counts as an outage.
        """
        latest = self.stop_history[-1]
        if start_s >= latest[0]:
            return latest[1], latest[1]
        first = bisect_right(self.stop_history, start_s, key=_TIME)
        at_times = throughout = self.stop_history[first - 1][1] if first else OUTAGE
        for time_s, causes, *_ in self.stop_history[first:]:
            if time_s >= end_s:
                break
            at_times |= causes
            throughout &= causes
        return at_times, throughout

    def set_stop_causes(self, causes: int) -> None:
        """Note the stop causes that hold from `at_s` on."""
        if causes != self.stop_causes:
            total = self.load.energy(self.at_s)
            counted = self.true_energy(self.at_s)
            self.stop_history.append([self.at_s, causes, *subtract_energy(total, counted)])
            del self.stop_history[:-_MOST_STOP_CHANGES]
