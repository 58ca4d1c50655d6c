"""Dividing a fleet's state among jobs, and merging it again, by the rules of each table's owner."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from emcm.controller.inventory.roster import select_endpoints
from emcm.kernel import split_database
from emcm.kernel.split_database import SplitRule
from emcm.runtime.interruption import Checkpoint

_RULES = (
    SplitRule("meter_tables", endpoint_column="serial"),
    SplitRule("controller_fragments", endpoint_column="owner"),
    SplitRule("counters", greatest=("value",)),
    SplitRule("campaigns", summed=("downlink_fragments", "uplink_fragments")),
)


def extract(whole: Path, part: Path, addresses: Iterable[int], *, is_first: bool) -> None:
    """Make one job's database, for the endpoints at `addresses`."""
    roster = select_endpoints(split_database.WHOLE_DATABASE)
    split_database.extract(whole, part, addresses, _RULES, is_first=is_first, select_all_endpoints=roster)


def merge(parts: Sequence[Path], whole: Path, checkpoint: Checkpoint) -> None:
    """Replace `whole` with what the jobs' databases hold between them."""
    split_database.merge(parts, whole, _RULES, checkpoint)
