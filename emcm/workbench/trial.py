"""One run of a program on an emulated meter, and how that meter then differs from one that was left alone."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

from emcm.client.settings import ClientSettings
from emcm.kernel.clock import MINUTE, SECOND
from emcm.program.direct import DirectRun, Outcome
from emcm.program.named_fields import NamedFields
from emcm.program.plan import Plan
from emcm.protocols.c1219.config import PROFILE_DATA
from emcm.workbench.diff import CLOCK_PATHS, Difference, differences
from emcm.workbench.rehearsal_meter import AcceptedWrite, RehearsalMeter

# Setting a clock drops the fraction of a second, and the line takes a little more.
CLOCK_SLACK_US = 2 * SECOND


@dataclass(frozen=True, slots=True)
class Trial:
    """A run with no power cut. Its two meters stay as they are, so whoever goes on with one takes a copy."""

    plan: Plan
    zone: tzinfo | None
    before: RehearsalMeter
    after: RehearsalMeter
    outcome: Outcome


@dataclass(frozen=True, slots=True)
class TwinComparison:
    """The meter that a program ran on, beside its twin that was left alone, at one moment after the run."""

    subject: RehearsalMeter
    twin: RehearsalMeter
    # When the run began.
    start_us: int
    changes: list[Difference]
    # Those of `changes` that the program's writes cover, and the others.
    meant: list[Difference]
    unmeant: list[Difference]


def new_run(
    plan: Plan, meter: RehearsalMeter, zone: tzinfo | None, names: NamedFields | None = None
) -> DirectRun:
    """Prepare to run a program on a meter, in that meter's virtual time."""
    settings = ClientSettings(allow_writes=True, zone=zone or UTC)
    layouts = meter.meter.setup.layouts
    return DirectRun(plan, meter.line(), settings, names=names, layouts=layouts, clock=meter.clock)


async def run_trial(
    plan: Plan, meter: RehearsalMeter, zone: tzinfo | None, names: NamedFields | None = None
) -> Trial:
    """Run a program to its end on a copy of a meter."""
    subject = meter.copy()
    outcome = await subject.clock.run(new_run(plan, subject, zone, names).finish())
    return Trial(plan, zone, meter, subject, outcome)


def compare_with_twin(trial: Trial) -> TwinComparison:
    """Find what a run has changed. Beside a twin that was left alone, what time itself changes drops out."""
    subject = trial.after.copy()
    twin = trial.before.copy()
    end_us = time_to_compare_us(subject)
    # A month of load profile takes longer to work out than all the rest of a rehearsal.
    skip = PROFILE_DATA if subject.has_same_load_profile(twin, end_us) else ()
    old = twin.peek(end_us, skip)
    new = subject.peek(end_us, skip)
    changes = without_clock_slack(differences(old, new))
    comparison = TwinComparison(subject, twin, trial.before.clock.now_us, changes, [], [])
    for change in changes:
        writes = [write for write in subject.writes if write.table == change.table]
        if _is_covered(change, writes, old.tables.get(change.table), new.tables.get(change.table)):
            comparison.meant.append(change)
        else:
            comparison.unmeant.append(change)
    return comparison


def time_to_compare_us(*meters: RehearsalMeter) -> int:
    """Return the first time at which all the meters are done, and that is not close to a whole minute.

    Intervals and tiers end on the minute, where a clock that is a moment out would change whole tables.
    """
    done_us = max(meter.clock.now_us for meter in meters)
    past_us = (done_us + CLOCK_SLACK_US) % MINUTE
    return done_us + max(0, 2 * CLOCK_SLACK_US - past_us)


def without_clock_slack(found: list[Difference]) -> list[Difference]:
    """Drop the differences of the clock and its countdowns, if it is only a moment out."""
    clock = [each for each in found if each.is_under(CLOCK_PATHS)]
    gaps = [
        abs(each.after - each.before) for each in clock if {type(each.before), type(each.after)} == {datetime}
    ]
    if max(gaps, default=timedelta()) > timedelta(microseconds=CLOCK_SLACK_US):
        return found
    return [each for each in found if each not in clock and not each.path.endswith(".TIME_REMAINING")]


def _is_covered(
    change: Difference, writes: list[AcceptedWrite], old: bytes | None, new: bytes | None
) -> bool:
    """Whether one of the writes to a table covers the first byte in which a field of it has changed."""
    if not writes or change.offset is None or old is None or new is None:
        return False
    offsets = range(change.offset, min(len(old), len(new)))
    first_changed = next((offset for offset in offsets if old[offset] != new[offset]), change.offset)
    return any(first_changed in write.offsets for write in writes)
