"""The results of the control socket's own calls. They travel as JSON, so their keys are an interface.

Results that another package makes, such as those of imports and metering requests, are declared there.
"""

from typing import NotRequired, TypedDict

from emcm.fleet.results import FleetStatus


class ProcessStatus(FleetStatus, total=False):
    """A fleet's status, with what a controller or a shard on the backhaul adds to it."""

    role: str
    nats: str  # the broker's URL
    broker: str  # "connected", or why not
    joined: bool
    not_joined_because: str
    # Only from the controller
    shards: int
    shards_connected: int
    shards_missing: list[int]
    last_refusal: str
    # Only from a shard
    shard: str
    controller: str  # "connected" or "not connected"


class ScenarioStatus(TypedDict, total=False):
    """How far the scenario of `fleetctl up --scenario` has got."""

    scenario: str  # its file
    scenario_state: str  # running, done or failed
    scenario_step: str  # the one that is under way, or that has failed
    scenario_failure: str
    scenario_faults_not_struck: list[int]  # the lines of those that have had no effect so far


class LiveStatus(ProcessStatus, ScenarioStatus):
    """What `fleetctl status` shows."""

    ready: bool
    pid: int


class RadioBytes(TypedDict):
    """How many bytes one access point has carried in each direction."""

    down: int
    up: int


class Pulse(ProcessStatus):
    """What `fleetctl top` needs that only the process knows, as it is not in the database."""

    now_us: int
    radio_bytes: list[RadioBytes]


class Stopped(TypedDict):
    stopped: bool


class TimeReached(TypedDict):
    time: str


class CampaignStarted(TypedDict):
    """A campaign that has just been started, resumed or retried."""

    campaign: int
    state: str
    endpoints: int


class CampaignCancelled(TypedDict):
    campaign: int
    endpoints: int  # how many the abort or the flush applied to


class Unlocked(TypedDict):
    endpoints: int  # how many were named
    unlocked: list[str]  # the ids of those that had been locked


class FaultInjected(TypedDict):
    fault: str
    endpoints: int
    passed_over: NotRequired[int]  # those whose network or meter can't have it, if there are any


class Healed(TypedDict):
    healed: bool
    fired: dict[str, int]  # how often each kind of fault has struck
