"""The history of faults accounts for all that is wrong with a meter's energy, and for nothing else.

The checker works out from the history alone what each meter should have made of the energy that passed
through it. `readings.py` checks that the controller has stored what the meter shows.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from emcm.fleet.faults.history import StrikeRecord, read_strikes
from emcm.kernel.clock import MINUTE, SECOND
from emcm.kernel.notation import format_time
from emcm.meter import metrology
from emcm.meter.device import Meter
from emcm.meter.metrology_state import MetrologyState
from emcm.protocols.c1219.config import STATUS
from emcm.scenario.checkers import Checker, CheckerContext, Violation, limits

MATCHES_HISTORY = "data_matches_history"

_QUARTER_US = 15 * MINUTE
_FLAGS = {"tamper": "ST3.TAMPER_DETECT_FLAG", "reverse_flow": "ST3.REVERSE_ROTATION_FLAG"}
# The meter rounds down to a watt hour at each end of a span in which it counts a share.
_ROUNDING_WH = 2


class _Sample(NamedTuple):
    """What a meter had counted by a time. Energies are watt hours, delivered and then received."""

    time_us: int
    state: MetrologyState
    swaps: int
    counted: tuple[int, ...]
    in_registers: tuple[int, ...]
    # The kinds of fault whose flags are down.
    unflagged: tuple[str, ...]


class DataFaultChecker(Checker):
    """Samples each meter every quarter of an hour, and at the end holds that against the history."""

    def __init__(self, context: CheckerContext) -> None:
        super().__init__(context)
        self._fleet = context.fleet
        self._samples: dict[int, list[_Sample]] = {}
        if self._fleet.config.metering:
            self._sample_soon()

    async def at_end(self) -> None:
        fleet = self._fleet
        if not self._samples:
            return
        since_us = fleet.clock.now_us - limits.checked_span_us(fleet.config)
        await fleet.fault_history.commit()
        strikes: dict[int, list[StrikeRecord]] = {address: [] for address in self._samples}
        async for strike in read_strikes(fleet.store, since_us, fleet.clock.now_us):
            strikes.get(strike.endpoint, []).append(strike)
        for address, samples in self._samples.items():
            for before, after in pairwise(each for each in samples if each.time_us >= since_us):
                is_same_meter = before.state is after.state and before.swaps == after.swaps
                if is_same_meter and (problem := _check_span(before, after, strikes[address])):
                    self.context.report(Violation(MATCHES_HISTORY, problem, address))
                    return

    def _sample_soon(self) -> None:
        """Sample at the end of this instant, and so after any fault that strikes in it."""
        self._fleet.clock.call_at_end_of_instant(self._sample)

    def _sample(self) -> None:
        clock = self._fleet.clock
        radio = self._fleet.radio
        clock.call_later(_QUARTER_US - clock.now_us % _QUARTER_US, self._sample_soon)
        for address in radio.specs:
            meter = radio.meter(address)
            sample = meter and _take_sample(meter, clock.now_us, radio.meter_lines.swaps[address])
            if sample:
                self._samples.setdefault(address, []).append(sample)


def _take_sample(meter: Meter, now_us: int, swaps: int) -> _Sample | None:
    meter.run_due_actions(now_us)
    state = metrology.catch_up(meter, now_us // SECOND, create=False)
    if state is None:
        return None
    totals = state.blocks[0]
    has_flags = STATUS in meter.profile.tables
    unflagged = tuple(kind for kind, path in _FLAGS.items() if has_flags and not meter.field(path))
    return _Sample(now_us, state, swaps, tuple(totals.energy[:2]), totals.shown_energy[:2], unflagged)


def _check_span(before: _Sample, after: _Sample, strikes: Sequence[StrikeRecord]) -> str | None:
    """Say what differs between two samples from what the history explains, if anything does."""
    until = format_time(after.time_us)
    for strike in strikes:
        if strike.kind in after.unflagged and strike.start_us <= after.time_us < strike.end_us:
            return f"at {until} the meter had the fault {strike.kind}, and its flag was down"

    near = [each for each in strikes if each.start_us <= after.time_us and each.end_us >= before.time_us]
    counted, in_registers, slack_wh = _expected_rises(before, after, near)
    for what, expected, first, last in (
        ("count", counted, before.counted, after.counted),
        ("registers", in_registers, before.in_registers, after.in_registers),
    ):
        for index, direction in enumerate(("delivered", "received")):
            rise = last[index] - first[index]
            if abs(rise - expected[index]) > slack_wh:
                found = f"in the quarter hour to {until} the meter's {what} rose by {rise} Wh {direction}"
                return f"{found}, and its load and its faults give {expected[index]:.0f}"
    return None


def _expected_rises(
    before: _Sample, after: _Sample, strikes: Sequence[StrikeRecord]
) -> tuple[list[float], list[float], int]:
    """Return by how much the count and the registers should have risen, and how far each may be out."""
    start_s = before.time_us // SECOND
    end_s = after.time_us // SECOND
    edges_s = {time_us // SECOND for each in strikes for time_us in (each.start_us, each.end_us)}
    counted = [0.0, 0.0]
    in_registers = [0.0, 0.0]
    slack_wh = 0
    for from_s, to_s in pairwise(sorted({start_s, end_s, *(s for s in edges_s if start_s < s < end_s)})):
        sizes = {
            each.kind: each.size or 0
            for each in strikes
            if each.start_us // SECOND <= from_s < each.end_us // SECOND
        }
        passed = [float(part) for part in after.state.true_energy_in(from_s, to_s)[:2]]
        if "reverse_flow" in sizes:
            passed.reverse()
        if "tamper" in sizes:
            passed = [part * (1 - sizes["tamper"] / 100) for part in passed]
            slack_wh += _ROUNDING_WH
        passed[0] += _total_wh([each for each in strikes if each.start_us // SECOND == from_s], "spike")
        for index, part in enumerate(passed):
            counted[index] += part
            in_registers[index] += 0 if "stuck_register" in sizes else part
    in_registers[0] += _total_wh([each for each in strikes if each.start_us > before.time_us], "rollover")
    return counted, in_registers, slack_wh


def _total_wh(strikes: Sequence[StrikeRecord], kind: str) -> int:
    return sum(round(1000 * (each.size or 0)) for each in strikes if each.kind == kind)


CHECKERS = (DataFaultChecker,)
