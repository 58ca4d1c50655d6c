"""Dividing a fleet's state among its parts, and merging it again, by the rules of each table's owner."""

from dataclasses import dataclass
from pathlib import Path

from emcm.controller import stored as controller_stored
from emcm.controller.inventory.roster import select_endpoints
from emcm.fleet.config import FleetConfig
from emcm.fleet.faults import history
from emcm.fleet.job_folder import clear_part
from emcm.fleet.role import COORDINATOR, Role
from emcm.fleet.state import DATABASE
from emcm.kernel import split_database
from emcm.links.usp import stream_store
from emcm.meter import storage as meter_storage
from emcm.rollout import stored as rollout_stored
from emcm.runtime.interruption import Checkpoint

_RULES = (
    *meter_storage.SPLIT_RULES,
    *stream_store.SPLIT_RULES,
    *controller_stored.SPLIT_RULES,
    *history.SPLIT_RULES,
    *rollout_stored.SPLIT_RULES,
)


@dataclass(frozen=True, slots=True)
class SplitState:
    """The state directories of a fleet's parts and of their coordinator."""

    whole: Path  # the fleet's database, which stays as it is until `merge`
    folder: Path
    parts: int

    def role_of(self, part: int) -> Role:
        return Role("part", part, self.parts)

    def state_of(self, role: Role) -> Path:
        return self.folder / str(role.number)

    def extract(self, role: Role, config: FleetConfig) -> Path:
        """Give a part its share of the fleet's database, in place of any state it had. Return its directory.

        The coordinator's share is the rows that belong to no endpoint of the fleet.
        """
        state = self.state_of(role)
        clear_part(state)
        if self.whole.exists():
            split_database.extract(
                self.whole,
                state / DATABASE,
                role.roster(config),
                _RULES,
                is_first=role == COORDINATOR,
                select_all_endpoints=select_endpoints(split_database.WHOLE_DATABASE),
            )
        return state

    def merge(self, checkpoint: Checkpoint) -> None:
        """Replace the fleet's database with what the coordinator's and the parts' hold between them."""
        roles = [COORDINATOR, *map(self.role_of, range(1, self.parts + 1))]
        databases = [self.state_of(role) / DATABASE for role in roles]
        split_database.merge(databases, self.whole, _RULES, checkpoint)
