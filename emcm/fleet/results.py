"""What a fleet says about itself. These go out as JSON, so their keys are part of the interface."""

from collections.abc import Mapping
from typing import NotRequired, TypedDict


class NetworkCounts(TypedDict, total=False):
    """The counts that the networks add to a fleet's status. Each network gives its own."""

    powered: int
    g3_nodes: int
    g3_joined: int


class FleetStatus(NetworkCounts):
    """What `fleetctl status` shows."""

    time: str
    timezone: NotRequired[str]
    endpoints: int
    access_points: int
    campaigns_running: NotRequired[int]  # left out while there is no controller
    behind_seconds: float
    waiting_because: NotRequired[str]  # another program holds the database's lock
    failing_exports: NotRequired[str]  # the name of each, and the cause
    # The URLs of the services that the fleet has.
    mdms: NotRequired[str]
    metrics: NotRequired[str]


class ServiceUrls(TypedDict, total=False):
    mdms: str
    metrics: str


class BusyStatus(TypedDict, total=False):
    """Whether an endpoint is in a campaign, and which. Empty on a shard, as only the controller knows."""

    busy: bool
    campaign: int


class EndpointDescription(BusyStatus):
    """One row of `fleetctl endpoint list`."""

    endpoint: str
    group: str
    meter: str
    state: NotRequired[str]  # left out where the endpoint is in another process
    shard: NotRequired[str]  # and then this says which


class CampaignCounts(TypedDict):
    """How far a campaign has got."""

    state: str
    ended: int
    endpoints: int


def without_none(fields: Mapping[str, object]) -> dict[str, object]:
    """Drop the fields that have no value, as our JSON leaves those out. The rest keep their order."""
    return {name: value for name, value in fields.items() if value is not None}
