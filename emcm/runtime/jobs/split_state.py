"""Dividing a fleet's state among jobs, and merging it again, by the rules of each table's owner."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from emcm.controller import stored as controller_stored
from emcm.controller.inventory.roster import select_endpoints
from emcm.fleet.faults import history
from emcm.kernel import split_database
from emcm.links.usp import stream_store
from emcm.meter import storage as meter_storage
from emcm.runtime.interruption import Checkpoint

_RULES = (
    *meter_storage.SPLIT_RULES,
    *stream_store.SPLIT_RULES,
    *controller_stored.SPLIT_RULES,
    *history.SPLIT_RULES,
)


def extract(whole: Path, part: Path, addresses: Iterable[int], *, is_first: bool) -> None:
    """Make one job's database, for the endpoints at `addresses`.

    The first job's also holds the rows that belong to no endpoint of the fleet.
    """
    roster = select_endpoints(split_database.WHOLE_DATABASE)
    split_database.extract(whole, part, addresses, _RULES, is_first=is_first, select_all_endpoints=roster)


def merge(parts: Sequence[Path], whole: Path, checkpoint: Checkpoint) -> None:
    """Replace `whole` with what the jobs' databases hold between them."""
    split_database.merge(parts, whole, _RULES, checkpoint)
