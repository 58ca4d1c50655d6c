"""A change: what a rollout is asked to bring about. It proposes a program for each kind of meter.

There are three kinds: a target (`target_change.py`), an ordinary program (`program_change.py`), and the old
bytes of a rollback (`restoring.py`).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Protocol

from emcm.client.snapshot import PRIVATE_TABLES
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.protocols.c1219.dependencies import Byte
from emcm.protocols.pb import program_pb2 as pb
from emcm.rollout.configuration import Configuration
from emcm.rollout.edit import Edit

# In place of a length: to the table's end.
WHOLE_TABLE = 0
# The tables to read, each with how many of its bytes.
TableReads = Mapping[int, int]


class Verdict(StrEnum):
    """What is said of a meter. The values are stored and shown."""

    # From the plan
    TO_CHANGE = "to_change"
    UP_TO_DATE = "up_to_date"
    LEFT_ALONE = "left_alone"
    BLOCKED = "blocked"
    # From reading it back
    DONE = "done"
    UNTOUCHED = "untouched"
    PARTIAL = "partial"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Proposal:
    """What a change would do with one kind of meter. Only one that is TO_CHANGE has a request."""

    verdict: Verdict
    reason: str = ""
    edit: Edit = field(default_factory=Edit)
    request: pb.C1219Req | None = None
    # What the writes among a target's `before` and `after` leave behind.
    vendor_edit: Edit = field(default_factory=Edit)


class Change(Protocol):
    """What a plan needs of a change."""

    @property
    def catalog(self) -> LayoutCatalog:
        """The layouts that name its fields."""

    @property
    def reads(self) -> TableReads:
        """The tables that it has to see, beside the standard's configuration tables."""

    def bytes_used(self, configuration: Configuration) -> set[Byte]:
        """Return each byte that it would check or write in such a meter, whatever their values."""

    def propose(self, configuration: Configuration) -> Proposal:
        """Say what it would do with such a meter. Raises InputError or LayoutError if it does not fit."""


def with_layout_tables(tables: Iterable[int], catalog: LayoutCatalog) -> set[int]:
    """Return some tables, and all that their layouts rest on. None that may hold a secret is among them."""
    found = set()
    waiting = list(tables)
    while waiting:
        table = waiting.pop()
        if table in found:
            continue
        found.add(table)
        if table in catalog.tables:
            needs = catalog.tables[table].needs
            # Table x0 stands in for x1, in a meter that lacks that.
            waiting += [*needs, *(each - 1 for each in needs if each % 10 == 1)]
    return found - PRIVATE_TABLES
