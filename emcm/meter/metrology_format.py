"""How a `MetrologyState` is stored: JSON, whose keys and orders are fixed here and follow no Python name."""

import json
from collections.abc import Callable
from typing import Any

from emcm.kernel.errors import StorageError
from emcm.meter.metrology_state import IntervalRun, MetrologyState, Miscount, Recording, RegisterBlock
from emcm.models.load import CustomerLoad, Load, LoadTraits

# Each format can hold all that the earlier ones do. A state is written in the first that can hold it.
_FIRST_FORMAT = 1
_FORMAT_WITH_COINCIDENTS = 2  # a peak may have their values
_FORMAT_WITH_VARIED_LOAD = 3  # the load may have one more trait, and each energy one more part
_FORMAT_WITH_FAULTS = 4  # there is the key `faults`
_FORMATS = (_FIRST_FORMAT, _FORMAT_WITH_COINCIDENTS, _FORMAT_WITH_VARIED_LOAD, _FORMAT_WITH_FAULTS)


def encode_metrology(state: MetrologyState) -> bytes:
    """Return the stored form: a list of the format, the load's zone, the fields, and the load's traits."""
    fields: dict[str, object] = {
        "at_s": state.at_s,
        "offset_s": state.offset_s,
        "dst": state.dst,
        "day": state.day,
        "supply": state.stop_history,
        "season": state.season,
        "price_signal": state.price_signal,
        "resets": state.resets,
        "reset_s": state.reset_s,
        "reset_energy": state.reset_energy,
        "sags": state.sags,
        "swells": state.swells,
        "blocks": [[block.energy, block.peaks, block.cumulative] for block in state.blocks],
        "recordings": [
            [each.table, each.signature, [_encode_run(run) for run in each.runs], each.blocks_read]
            for each in state.recordings
        ],
    }
    has_coincidents = any(
        len(peak) > state.peak_size for block in state.blocks for peaks in block.peaks for peak in peaks
    )
    version = _FORMAT_WITH_COINCIDENTS if has_coincidents else _FIRST_FORMAT
    if state.load.is_varied:
        version = _FORMAT_WITH_VARIED_LOAD
    if state.miscounts:
        version = _FORMAT_WITH_FAULTS
        fields["faults"] = _encode_faults(state)
    # The load is stored too, or another seed or an edited profile would make the registers jump.
    whole = [version, state.load.zone_s, fields, *state.load.traits]
    return json.dumps(whole, separators=(",", ":")).encode()


def decode_metrology(data: bytes, load_in_zone: Callable[[int], CustomerLoad]) -> MetrologyState:
    """Return the state that `data` holds. Raises StorageError if it can't be used.

    `load_in_zone` gives the meter's load for a zone's offset. It is for a state that has no traits stored.
    """
    try:
        version, zone_s, fields, *traits = json.loads(data)
        if version not in _FORMATS:
            raise StorageError(f"a meter's state has format {version}, which is unknown", "upgrade emcm")
        load = _decode_load(traits, zone_s) if traits else load_in_zone(zone_s)
        state = _decode_state(fields, load)
        if version == _FORMAT_WITH_FAULTS:
            _decode_faults(fields["faults"], state)
        return state
    except (ValueError, TypeError, KeyError):
        raise StorageError("a meter's stored state is damaged", "start from a new state") from None


def _decode_load(traits: list[Any], zone_s: int) -> CustomerLoad:
    if len(traits) > len(LoadTraits._fields):
        from emcm.models.varied_load import VariedLoad

        return VariedLoad.from_traits(traits, zone_s)
    return Load.from_traits(traits, zone_s)


def _decode_state(fields: dict[str, Any], load: CustomerLoad) -> MetrologyState:
    return MetrologyState(
        load=load,
        at_s=fields["at_s"],
        offset_s=fields["offset_s"],
        dst=fields["dst"],
        day=fields["day"],
        stop_history=fields["supply"],
        season=fields["season"],
        price_signal=fields["price_signal"],
        resets=fields["resets"],
        reset_s=fields["reset_s"],
        reset_energy=fields["reset_energy"],
        sags=fields["sags"],
        swells=fields["swells"],
        blocks=[
            RegisterBlock(energy=energy, peaks=peaks, cumulative=cumulative)
            for energy, peaks, cumulative in fields["blocks"]
        ],
        recordings=[
            Recording(table=table, signature=signature, runs=list(map(_decode_run, runs)), blocks_read=read)
            for table, signature, runs, read in fields["recordings"]
        ],
    )


def _encode_faults(state: MetrologyState) -> dict[str, object]:
    return {
        "miscounts": [
            [each.since_s, each.true, each.counted, each.share, each.is_reversed] for each in state.miscounts
        ],
        "registers": [[block.error, block.stuck_at] for block in state.blocks],
    }


def _decode_faults(stored: dict[str, Any], state: MetrologyState) -> None:
    state.miscounts = [
        Miscount(since_s, tuple(true), tuple(counted), share, is_reversed)
        for since_s, true, counted, share, is_reversed in stored["miscounts"]
    ]
    for block, (error, stuck_at) in zip(state.blocks, stored["registers"], strict=True):
        block.error = error and tuple(error)
        block.stuck_at = stuck_at and tuple(stuck_at)


def _encode_run(run: IntervalRun) -> list[object]:
    return [
        run.start_s,
        run.first_interval,
        run.first_block,
        run.dst,
        run.marks,
        run.reprogrammed,
        run.end_s,
        run.count,
        run.stopped,
    ]


def _decode_run(stored: list[Any]) -> IntervalRun:
    start_s, first_interval, first_block, dst, marks, reprogrammed, end_s, count, stopped = stored
    return IntervalRun(
        start_s=start_s,
        first_interval=first_interval,
        first_block=first_block,
        dst=dst,
        marks=marks,
        reprogrammed=reprogrammed,
        end_s=end_s,
        count=count,
        stopped=stopped,
    )
