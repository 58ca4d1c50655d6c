"""How a `MetrologyState` is stored: JSON, whose keys and orders are fixed here and follow no Python name."""

import json
from collections.abc import Callable
from typing import Any

from emcm.kernel.errors import StorageError
from emcm.meter.metrology_state import PEAK_SIZE, IntervalRun, MetrologyState, Recording, RegisterBlock
from emcm.models.load import Load

# Format 2 lets a peak hold the values of coincidents. A state in which none does is written as format 1.
_FORMATS = (1, 2)


def encode_life(life: MetrologyState) -> bytes:
    state = {
        "at_s": life.at_s,
        "offset_s": life.offset_s,
        "dst": life.dst,
        "day": life.day,
        "supply": life.supply,
        "season": life.season,
        "price_signal": life.price_signal,
        "resets": life.resets,
        "reset_s": life.reset_s,
        "reset_energy": life.reset_energy,
        "sags": life.sags,
        "swells": life.swells,
        "blocks": [[block.energy, block.peaks, block.cumulative] for block in life.blocks],
        "recordings": [
            [each.table, each.signature, [_encode_run(run) for run in each.runs], each.blocks_read]
            for each in life.recordings
        ],
    }
    has_coincidents = any(
        len(peak) > PEAK_SIZE for block in life.blocks for peaks in block.peaks for peak in peaks
    )
    # The load too, or another seed or an edited profile would make the registers jump.
    whole = [2 if has_coincidents else 1, life.load.zone_s, state, *life.load.traits]
    return json.dumps(whole, separators=(",", ":")).encode()


def decode_life(data: bytes, load_in: Callable[[int], Load]) -> MetrologyState:
    """`load_in` gives the meter's load for a zone's offset. Raises StorageError if `data` can't be used."""
    try:
        version, zone_s, state, *traits = json.loads(data)
        if version not in _FORMATS:
            raise StorageError(f"a meter's state has format {version}, not 1 or 2", "upgrade emcm")
        load = load_in(zone_s).having(*traits) if traits else load_in(zone_s)
        return _decode_state(state, load)
    except (ValueError, TypeError, KeyError):
        raise StorageError("a meter's stored state is damaged", "start from a new state") from None


def _decode_state(state: dict[str, Any], load: Load) -> MetrologyState:
    return MetrologyState(
        load=load,
        at_s=state["at_s"],
        offset_s=state["offset_s"],
        dst=state["dst"],
        day=state["day"],
        supply=state["supply"],
        season=state["season"],
        price_signal=state["price_signal"],
        resets=state["resets"],
        reset_s=state["reset_s"],
        reset_energy=state["reset_energy"],
        sags=state["sags"],
        swells=state["swells"],
        blocks=[
            RegisterBlock(energy=energy, peaks=peaks, cumulative=cumulative)
            for energy, peaks, cumulative in state["blocks"]
        ],
        recordings=[
            Recording(table=table, signature=signature, runs=list(map(_decode_run, runs)), blocks_read=read)
            for table, signature, runs, read in state["recordings"]
        ],
    )


def _encode_run(run: IntervalRun) -> list[object]:
    return [
        run.start_s,
        run.first,
        run.first_block,
        run.dst,
        run.marks,
        run.reprogrammed,
        run.end_s,
        run.count,
        run.stopped,
    ]


def _decode_run(stored: list[Any]) -> IntervalRun:
    start_s, first, first_block, dst, marks, reprogrammed, end_s, count, stopped = stored
    return IntervalRun(
        start_s=start_s,
        first=first,
        first_block=first_block,
        dst=dst,
        marks=marks,
        reprogrammed=reprogrammed,
        end_s=end_s,
        count=count,
        stopped=stopped,
    )
