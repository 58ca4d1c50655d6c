"""The handlers of the control socket's calls on the process, on campaigns and on endpoints.

The table in `dispatch.py` says which call each one answers.
"""

import asyncio
import json
import os
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, cast

from emcm.controller.targets import find_endpoint
from emcm.endpoint import service_port
from emcm.fleet.faults.form import Fault
from emcm.fleet.faults.injector import FaultInjector
from emcm.fleet.fleet import RunningFleet
from emcm.fleet.g3 import report as g3_report
from emcm.fleet.results import CampaignCounts, EndpointDescription
from emcm.fleet.traces import Traces
from emcm.formats.forms import fill_from_keys
from emcm.kernel.clock import MILLISECOND, SECOND
from emcm.kernel.notation import format_endpoint
from emcm.program.named_fields import NamedFields
from emcm.protocols.pb import control_pb2 as control
from emcm.runtime import results
from emcm.runtime.campaign_policy import to_policy

if TYPE_CHECKING:
    from emcm.mdms.service import MdmsService
    from emcm.rollout.service import Rollouts


class CallContext:
    """What handlers work on: the fleet, and the few things that last from one call to the next."""

    def __init__(
        self,
        fleet: RunningFleet,
        rollouts: "Rollouts",
        stop: Callable[[], None],
        mdms: "MdmsService | None" = None,
    ) -> None:
        self.fleet = fleet
        self.rollouts = rollouts
        self.stop = stop
        self.scenario_status: Callable[[], results.ScenarioStatus] = results.ScenarioStatus
        self.mdms = mdms
        self.wait_for_exports: Callable[[], Awaitable[None]] | None = None

    @cached_property
    def injector(self) -> FaultInjector:
        return FaultInjector(self.fleet)

    @cached_property
    def traces(self) -> Traces:
        return Traces(self.fleet.radio.meter_lines)


# The process


async def report_status(context: CallContext, _: control.Nothing) -> results.LiveStatus:
    """Commit what has been done so far, and return the status.

    Readers of the database make this call first, so that they see all there is.
    """
    await context.fleet.store.flush_unless_locked()
    process_status = cast(results.ProcessStatus, context.fleet.status())
    return {"ready": True, "pid": os.getpid(), **process_status, **context.scenario_status()}


async def report_pulse(context: CallContext, _: bool) -> results.Pulse:
    fleet = context.fleet
    radio_bytes: list[results.RadioBytes] = []
    for cell in fleet.radio.cells:
        down = sum(size for _frames, size in cell.access_point.down.counts.values())
        up = sum(size for _frames, size in cell.access_point.up.counts.values())
        radio_bytes.append({"down": down, "up": up})
    return {
        **cast(results.ProcessStatus, fleet.status()),
        "now_us": fleet.clock.now_us,
        "radio_bytes": radio_bytes,
    }


async def report_g3(context: CallContext, name: str) -> Mapping[str, object]:
    return g3_report.named(name, context.fleet.g3)


async def stop_fleet(context: CallContext, _: control.Nothing) -> results.Stopped:
    context.stop()
    return {"stopped": True}


async def advance_clock(context: CallContext, call: control.Advance) -> results.TimeReached:
    await context.fleet.advance(call.duration_us)
    reached = context.fleet.status()["time"]
    if context.wait_for_exports is not None:
        await context.wait_for_exports()
    return {"time": reached}


# Campaigns


async def start_campaign(context: CallContext, call: control.Start) -> results.CampaignStarted:
    policy = to_policy(call.policy)
    names = _to_named_fields(call.names)
    campaign_id = await context.fleet.start_campaign(call.name, call.message, call.to, policy, names)
    return await _describe_started(context.fleet, campaign_id)


async def retry_campaign(context: CallContext, call: control.Retry) -> results.CampaignStarted:
    campaign_id = await context.fleet.retry_campaign(call.campaign, to_policy(call.policy), call.outcomes)
    return await _describe_started(context.fleet, campaign_id)


async def resume_campaign(context: CallContext, call: control.Wait) -> results.CampaignStarted:
    context.fleet.campaigns.resume(call.campaign)
    await context.fleet.committed()
    return await _describe_started(context.fleet, call.campaign)


async def wait_for_campaign(context: CallContext, call: control.Wait) -> CampaignCounts:
    """Wait until the campaign stops running or the call's timeout passes, and say how far it has got."""
    timeout_s = max(call.timeout_us, MILLISECOND) / SECOND
    with suppress(TimeoutError):
        await asyncio.wait_for(context.fleet.controller_host.wait(call.campaign), timeout_s)
    return await _count_progress(context.fleet, call.campaign)


async def cancel_campaign(context: CallContext, call: control.Cancel) -> results.CampaignCancelled:
    count = await context.fleet.cancel_campaign(call.campaign, call.to, abort=call.abort)
    return {"campaign": call.campaign, "endpoints": count}


def _to_named_fields(text: str) -> NamedFields | None:
    return NamedFields.from_json(text) if text else None


async def _count_progress(fleet: RunningFleet, campaign_id: int) -> CampaignCounts:
    """Say how far a campaign has got. While a fault has the controller restarting, the store is asked."""
    if fleet.controller_host.is_up:
        return fleet.progress(campaign_id)
    report = await fleet.report(campaign_id)
    ended = report["endpoints"] - report["pending"]
    return {"state": report["state"], "ended": ended, "endpoints": report["endpoints"]}


async def _describe_started(fleet: RunningFleet, campaign_id: int) -> results.CampaignStarted:
    progress = await _count_progress(fleet, campaign_id)
    return {"campaign": campaign_id, "state": progress["state"], "endpoints": progress["endpoints"]}


# Endpoints


async def list_endpoints(context: CallContext, call: control.Targets) -> list[Mapping[str, object]]:
    """Return each endpoint's `EndpointDescription`, with its password lock if it has one."""
    fleet = context.fleet
    entries: list[Mapping[str, object]] = []
    for address in fleet.resolve(call.to):
        endpoint = fleet.radio.endpoints.get(address)
        lock = {} if endpoint is None else service_port.password_lock(endpoint)
        entries.append({**fleet.describe(address), **lock})
    return entries


async def show_endpoint(context: CallContext, call: control.Targets) -> EndpointDescription:
    address = find_endpoint(call.to, context.fleet.radio.specs)
    return context.fleet.describe(address, fully=True)


async def unlock_endpoints(context: CallContext, call: control.Unlock) -> results.Unlocked:
    """Let endpoints send their meters the password again."""
    radio = context.fleet.radio
    if call.HasField("endpoint"):
        addresses = [find_endpoint(call.endpoint, radio.specs)]
    else:
        addresses = context.fleet.resolve(call.to)
    # An endpoint with no power needs nothing, as its boot starts the count afresh.
    powered = [address for address in addresses if address in radio.endpoints]
    unlocked = []
    for address in powered:
        was_locked = radio.endpoints[address].unlock()
        if was_locked:
            unlocked.append(format_endpoint(address))
    return {"endpoints": len(addresses), "unlocked": unlocked}


async def upload_request(context: CallContext, call: control.Upload) -> EndpointDescription:
    await context.fleet.upload(call.endpoint, call.message, _to_named_fields(call.names))
    return await show_endpoint(context, control.Targets(to=call.endpoint))


async def download_buffer(context: CallContext, call: control.Download) -> bytes:
    read = service_port.request_buffer if call.request else service_port.response_buffer
    size = call.size if call.HasField("size") else None
    return read(context.fleet.endpoint(call.endpoint), size)


async def read_trace(context: CallContext, call: control.Trace) -> Sequence[Mapping[str, object]]:
    address = find_endpoint(call.endpoint, context.fleet.radio.specs)
    return context.traces.read(address, call.after)


# Faults


async def inject_fault(context: CallContext, text: str) -> results.FaultInjected | results.Healed:
    """Inject the fault that `text` gives in JSON, with a scenario file's keys. "heal" ends every fault."""
    keys = json.loads(text)
    if keys["fault"] == "heal":
        context.injector.heal()
        return {"healed": True, "fired": dict(context.injector.fired)}
    fault = fill_from_keys(Fault, keys)
    injection = context.injector.inject(fault)
    injected = results.FaultInjected(fault=fault.fault.name, endpoints=len(injection.addresses))
    if injection.passed_over:
        injected["passed_over"] = injection.passed_over
    return injected


async def count_faults(context: CallContext, _: control.Nothing) -> dict[str, int]:
    return dict(context.injector.fired)


async def commit_strikes(context: CallContext, _: control.Nothing) -> dict[str, object]:
    """Return once the faults that have struck so far are on disk, for a reader of their history."""
    await context.fleet.fault_history.commit()
    return {}
