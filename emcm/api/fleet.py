"""The public API for fleets: `emcm.Fleet` in virtual time, and `emcm.connect` to a live one.

docs/how-to/python.md describes it. Each method is written once, over a `FleetAccess`. Those for campaigns,
rollouts and metering are in the modules of those names.
"""

import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from emcm.api.access import FleetAccess, LiveAccess, VirtualAccess
from emcm.api.campaigns import CampaignMethods
from emcm.api.inputs import (
    Document,
    Names,
    check_kind_is_not_a_key,
    flag_text,
    optional_text,
    read_fleet,
    whole_number,
)
from emcm.api.metering import MeteringMethods
from emcm.api.rollouts import RolloutMethods
from emcm.api.timelines import TimelineJson, commit_strikes, describe_timelines, read_timeline
from emcm.api.watch import Watch
from emcm.controller.insight.scope import QueryScope
from emcm.controller.inventory.snapshot import read_snapshot
from emcm.fleet.faults.listing import StrikeJson, explain_deletions, list_strikes
from emcm.formats.values import parse_duration, parse_endpoint
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint
from emcm.kernel.store import Store
from emcm.runtime.results import FaultInjected, Healed, LiveStatus, TimeReached, Unlocked

# A failed test is shown the timelines of this many of the endpoints that it has last asked about.
_MOST_ASKED_ABOUT = 2


class Fleet(CampaignMethods, RolloutMethods, MeteringMethods):
    """A whole fleet in virtual time, for a `with` block. Time passes only inside its methods.

    The methods block, and also work inside a running event loop. Fleets, programs and targets are YAML text
    or a Path. A result has the keys of the matching command's `--json`. Bad input raises InputError, but a
    campaign, a rollout or a request that fails raises nothing: look at its result.
    """

    def __init__(self, fleet: Document, *, seed: int | None = None, state: str | Path | None = None) -> None:
        """`seed` takes the place of the file's. With no `state`, a temporary folder is used and removed."""
        config = read_fleet(fleet)
        if config.has_real_meter:
            fix = "use a profile, or start the fleet with `fleetctl up` and use emcm.connect"
            raise InputError("a fleet in virtual time can't use a real meter", fix)
        if seed is not None:
            config = replace(config, seed=whole_number("seed", seed))
        self._attach(VirtualAccess(config, None if state is None else _state_folder(state)))

    def __enter__(self) -> Self:
        self._access.open()
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        try:
            if Watch.current is not None and not isinstance(error, KeyboardInterrupt):
                Watch.current.on_closing(self._describe_timelines)
        finally:
            self._unwatched_access.close()

    # Time

    def status(self) -> LiveStatus:
        """Return the fleet's time and its counts."""
        status: LiveStatus = self._access.call(status={})
        return status

    def advance(self, duration: str) -> TimeReached:
        """Let fleet time pass as fast as the work allows, like `15m`."""
        duration_us = parse_duration(flag_text("duration", duration))
        reached: TimeReached = self._access.call(advance={"duration_us": duration_us})
        return reached

    # Faults

    def fault(self, kind: str, **keys: object) -> FaultInjected:
        """Inject a fault. The keys are a scenario's, with `for_` and `in_` for `for` and `in`."""
        kind = flag_text("kind", kind)
        if kind == "heal":
            raise InputError("healing is no fault", "call heal(), which ends every fault at once")
        given = {key.rstrip("_"): optional_text(key, value) for key, value in keys.items()}
        check_kind_is_not_a_key("fault", given)
        injected: FaultInjected = self._access.call(fault=json.dumps({**given, "fault": kind}))
        return injected

    def heal(self) -> Healed:
        """End every fault, and unlock the endpoints that one has locked."""
        healed: Healed = self._access.call(fault=json.dumps({"fault": "heal"}))
        return healed

    @property
    def faults_fired(self) -> dict[str, int]:
        """How often each kind of fault has had an effect."""
        fired: dict[str, int] = self._access.call(faults_fired={})
        return fired

    def fault_history(
        self, to: Names = "all", *, since: str | None = None, until: str | None = None
    ) -> list[StrikeJson]:
        """Return each fault that has struck, the oldest first. Warns if some were too old to be kept."""
        flags = flag_text("to", to), optional_text("since", since), optional_text("until", until)

        async def read(store: Store) -> tuple[list[StrikeJson], str | None]:
            scope = QueryScope.from_flags(await read_snapshot(store), *flags)
            return [each async for each in list_strikes(store, scope)], await explain_deletions(store, scope)

        commit_strikes(self._access)
        strikes, warning = self._access.query(read)
        if warning is not None:
            warnings.warn(warning, stacklevel=2)
        return strikes

    # Endpoints

    def unlock(self, to: Names = "all") -> Unlocked:
        """Let endpoints send their passwords again, as `fleetctl endpoint unlock` does."""
        unlocked: Unlocked = self._access.call(unlock={"to": flag_text("to", to)})
        return unlocked

    def get(self, endpoint: str, name: str) -> Any:
        """Return the value of a field like `ST6.TARIFF_ID`, or all of a table's, as `--json` gives values.

        It is read from the emulator, not over the line, so a real meter raises InputError.
        """
        return self._peek(endpoint, field=flag_text("name", name))

    def table(self, endpoint: str, table: str) -> bytes | None:
        """Return the bytes of a table, or None if that endpoint's meter has no such table.

        It is read from the emulator, not over the line, so a real meter raises InputError.
        """
        data: bytes | None = self._peek(endpoint, table=flag_text("table", table))
        return data

    def timeline(self, endpoint: str) -> list[TimelineJson]:
        """Return what has happened to an endpoint, the oldest first: campaigns, rollouts, faults, events."""
        timeline = read_timeline(self._access, flag_text("endpoint", endpoint))
        self._note_asked_about(endpoint)
        return timeline

    def _peek(self, endpoint: str, **what: str) -> Any:
        found = self._access.call(peek={"endpoint": flag_text("endpoint", endpoint), **what})
        self._note_asked_about(endpoint)
        return found

    # Reaching the fleet, and telling pytest of it

    def _attach(self, access: FleetAccess) -> None:
        self._unwatched_access = access
        self._asked_about: list[str] = []

    @property
    def _access(self) -> FleetAccess:
        if Watch.current is not None:
            Watch.current.on_use(self._describe_timelines)
        return self._unwatched_access

    def _note_asked_about(self, endpoint: str) -> None:
        latest = format_endpoint(parse_endpoint(str(endpoint)))
        others = [each for each in self._asked_about if each != latest]
        self._asked_about = [latest, *others][:_MOST_ASKED_ABOUT]

    def _describe_timelines(self) -> str:
        return describe_timelines(self._unwatched_access, self._asked_about)


class _LiveFleet(Fleet):
    """A fleet that another process runs."""

    def __init__(self, state: Path) -> None:
        self._attach(LiveAccess(state))


def connect(state: str | Path) -> Fleet:
    """Return the live fleet that `fleetctl up` runs on a state directory. It has the methods of `Fleet`.

    It needs no `with` block, and the end of one leaves the fleet running. Raises EmcmError if there is none.
    """
    return _LiveFleet(_state_folder(state)).__enter__()


def _state_folder(state: str | Path) -> Path:
    """Return a state's folder, by a path that a change of the working directory leaves alone."""
    if not str(state).strip():
        raise InputError("`state` is empty", "give it a folder")
    return Path(state).absolute()
