"""What each call on the control socket does. Methods are named after the fields of `Call`."""

import asyncio
import json
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

from emcm.controller.campaigns import CampaignPolicy
from emcm.controller.targets import find_endpoint
from emcm.endpoint import service_port
from emcm.fleet.faults.form import Fault
from emcm.fleet.faults.injector import FaultInjector
from emcm.fleet.fleet import Fleet
from emcm.fleet.g3 import report as g3_report
from emcm.fleet.traces import Traces
from emcm.formats.forms import fill
from emcm.formats.yaml_tree import YamlTree
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint
from emcm.program.named_fields import NamedFields
from emcm.protocols.pb import control_pb2 as control
from emcm.runtime import metering_commands, operate_commands


def to_policy(given: control.Policy) -> CampaignPolicy:
    halt_on = given.halt_on if given.HasField("halt_on") else None
    return CampaignPolicy(given.on_busy or "refuse", tuple(given.waves), halt_on)


def _to_names(text: str) -> NamedFields | None:
    return NamedFields.from_json(text) if text else None


class Commands:
    def __init__(self, fleet: Fleet, stop: Callable[[], None]) -> None:
        self._fleet, self._stop = fleet, stop

    async def status(self, _: control.Nothing) -> Any:
        # Readers of the database ask for this first, so that they see all there is.
        await self._fleet.store.flush_unless_locked()
        return {"ready": True, "pid": os.getpid(), **self._fleet.status()}

    async def down(self, _: control.Nothing) -> Any:
        self._stop()
        return {"stopped": True}

    async def advance(self, call: control.Advance) -> Any:
        await self._fleet.advance(call.duration_us)
        return {"time": self._fleet.status()["time"]}

    async def start(self, call: control.Start) -> Any:
        policy, names = to_policy(call.policy), _to_names(call.names)
        return self._brief(await self._fleet.start_campaign(call.name, call.message, call.to, policy, names))

    async def retry(self, call: control.Retry) -> Any:
        return self._brief(await self._fleet.retry_campaign(call.campaign, to_policy(call.policy)))

    async def resume(self, call: control.Wait) -> Any:
        self._fleet.campaigns.resume(call.campaign)
        await self._fleet.committed()
        return self._brief(call.campaign)

    async def wait(self, call: control.Wait) -> Any:
        with suppress(TimeoutError):
            await asyncio.wait_for(
                self._fleet.controller_host.wait(call.campaign), max(call.timeout_us, 1000) / SECOND
            )
        return self._fleet.progress(call.campaign)

    async def cancel(self, call: control.Cancel) -> Any:
        count = await self._fleet.cancel_campaign(call.campaign, call.to, abort=call.abort)
        return {"campaign": call.campaign, "endpoints": count}

    async def endpoints(self, call: control.Targets) -> Any:
        entries = []
        for address in self._fleet.resolve(call.to):
            entry = self._fleet.describe(address)
            if (endpoint := self._fleet.radio.endpoints.get(address)) is not None:
                entry |= service_port.password_lock(endpoint)
            entries.append(entry)
        return entries

    async def unlock(self, call: control.Unlock) -> Any:
        field = self._fleet.radio
        if call.HasField("endpoint"):
            addresses = [find_endpoint(call.endpoint, field.specs)]
        else:
            addresses = self._fleet.resolve(call.to)
        # An endpoint with no power needs nothing, as its boot starts the count afresh.
        powered = [address for address in addresses if address in field.endpoints]
        unlocked = [format_endpoint(address) for address in powered if field.endpoints[address].unlock()]
        return {"endpoints": len(addresses), "unlocked": unlocked}

    async def show(self, call: control.Targets) -> Any:
        return self._fleet.describe(find_endpoint(call.to, self._fleet.radio.specs), fully=True)

    async def upload(self, call: control.Upload) -> Any:
        await self._fleet.upload(call.endpoint, call.message, _to_names(call.names))
        return await self.show(control.Targets(to=call.endpoint))

    async def download(self, call: control.Download) -> bytes:
        read = service_port.request_buffer if call.request else service_port.response_buffer
        return read(self._fleet.endpoint(call.endpoint), call.size if call.HasField("size") else None)

    async def g3(self, call: str) -> Any:
        return g3_report.named(call, self._fleet.g3)

    async def trace(self, call: control.Trace) -> Any:
        return self._traces.read(find_endpoint(call.endpoint, self._fleet.radio.specs), call.after)

    async def fault(self, call: str) -> Any:
        given = json.loads(call)
        if given["fault"] == "heal":
            self._injector.heal()
            return {"healed": True, "fired": dict(self._injector.fired)}
        try:
            fault = fill(Fault, YamlTree("", given))
        except InputError as error:
            raise InputError(error.cause, error.fix) from None
        return {"fault": fault.fault.name, "endpoints": len(self._injector.inject(fault).addresses)}

    @cached_property
    def _injector(self) -> FaultInjector:
        return FaultInjector(self._fleet)

    @cached_property
    def _traces(self) -> Traces:
        return Traces(self._fleet.radio.meter_lines)

    async def metering(self, call: bytes) -> Any:
        return await metering_commands.answer(self._fleet, call)

    async def operate(self, call: bytes) -> Any:
        return await operate_commands.answer(self._fleet, call)

    def _brief(self, id_: int) -> Any:
        progress = self._fleet.progress(id_)
        return {"campaign": id_, "state": progress["state"], "endpoints": progress["endpoints"]}
