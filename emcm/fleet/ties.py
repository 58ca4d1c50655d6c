"""What ties a state to others on the backhaul: its role, its identity, and theirs. Each is a named text."""

from emcm.kernel.database import Change
from emcm.kernel.store import Journal, Store, Table

CREATE_TABLE = "CREATE TABLE ties (name TEXT PRIMARY KEY, value TEXT NOT NULL)"
_TIES = Table("ties", "name", "value")


async def read_ties(store: Store) -> dict[str, str]:
    return dict(await store.read(_TIES.select))


def save_tie(journal: Journal, name: str, value: str) -> None:
    journal.put(_TIES, (name, value))


def delete_tie(journal: Journal, name: str) -> None:
    journal.delete(_TIES, (name,))


def set_tie(name: str, value: str) -> Change:
    """Return the statement that stores a tie, for `Store.prepare`."""
    return _TIES.put, [(name, value)]
