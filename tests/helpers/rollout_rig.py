"""A fleet in virtual time with its rollouts, and the means to look into its meters."""

import inspect
from contextlib import asynccontextmanager
from functools import wraps

from emcm.fleet.faults.form import Fault
from emcm.fleet.faults.injector import FaultInjector
from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.formats.forms import fill
from emcm.formats.values import parse_duration
from emcm.formats.yaml_tree import YamlTree
from emcm.kernel.clock import MILLISECOND
from emcm.protocols.c1219.paths import locate
from emcm.rollout import reports, stored
from emcm.rollout.request import Kind, Request, RolloutPolicy, load_change
from emcm.rollout.results import rollout_results
from emcm.rollout.service import running_rollouts
from tests.helpers.calendars import EXAMPLE

TARIFF = "fields: {ST6.TARIFF_ID: TOU27}\n"
RATE = TARIFF + EXAMPLE


class RolloutRig:
    def __init__(self, fleet, rollouts, folder):
        self.fleet, self.rollouts, self.folder = fleet, rollouts, folder
        self.addresses = list(fleet.specs)
        self.injector = FaultInjector(fleet)

    def change(self, text):
        (self.folder / "change.yaml").write_text(text)
        return load_change(self.folder / "change.yaml", lambda: None)

    async def start(self, text, kind=Kind.APPLY, to="all", **policy):
        request = Request(kind, "change.yaml", to, self.change(text), RolloutPolicy(**policy))
        return await self.rollouts.start(request)

    async def finish(self, rollout):
        await self.rollouts.wait(rollout.id)
        return await self.report(rollout)

    async def report(self, rollout):
        return await reports.rollout_report(self.fleet.store, rollout.id)

    async def record(self, rollout):
        await self.rollouts.wait(rollout.id)
        return await stored.load_record(self.fleet.store, rollout.id)

    async def results(self, rollout):
        return rollout_results(await self.record(rollout))

    async def apply(self, text, **options):
        return await self.finish(await self.start(text, **options))

    async def plan(self, text, **options):
        return reports.plan_report(await self.record(await self.start(text, Kind.PLAN, **options)))

    async def audit(self, **fields):
        return reports.audit_report(
            await self.record(await self.rollouts.start(Request(Kind.AUDIT, **fields)))
        )

    async def roll_back(self, number=1, to="all"):
        return await self.finish(await self.rollouts.start(Request(Kind.ROLLBACK, to=to, undoes=number)))

    async def check(self, number=1, **options):
        return await self.finish(await self.rollouts.check(number, **options))

    async def pass_(self, duration):
        await self.fleet.advance(parse_duration(duration))

    async def until_campaign(self, words):
        """Return at the moment when a campaign with these words in its name has been started."""
        while not any(words in each.name for each in self.fleet.campaigns.known.values()):
            await self.fleet.clock.sleep(5 * MILLISECOND)

    def fault(self, kind, index=None, **keys):
        if index is not None:
            keys["to"] = hex(self.addresses[index])
        given = {key.rstrip("_"): str(value) for key, value in keys.items()}
        self.injector.inject(fill(Fault, YamlTree("", {"fault": kind, **given})))

    def meter(self, index):
        return self.fleet.radio.meter(self.addresses[index])

    def values(self, path):
        """Return a field of each meter, from inside it."""
        return [self.meter(index).field(path) for index in range(len(self.addresses))]

    def set(self, index, path, text):
        meter = self.meter(index)
        meter.set_field(path, locate(meter.setup.layouts, path)[1].parse(text))

    def tables(self):
        """Return each meter's writable tables, from inside it."""
        meters = map(self.meter, range(len(self.addresses)))
        return [{table: each.stored(table) for table in each.profile.writable - {7}} for each in meters]


@asynccontextmanager
async def open_rig(folder, endpoints, settings=""):
    config = parse_fleet_config(f"{settings}\nendpoints: {endpoints}", folder=folder)
    async with open_fleet(config, folder / "state") as fleet:
        yield fleet


def on_fleet(endpoints, settings=""):
    """Run an async test, whose first parameter is a `RolloutRig`, while that fleet's time runs."""

    def decorate(test):
        @wraps(test)
        async def run(tmp_path, **arguments):
            async def with_rollouts(fleet):
                async with running_rollouts(fleet) as rollouts:
                    await test(RolloutRig(fleet, rollouts, tmp_path), **arguments)

            async with open_rig(tmp_path, endpoints, settings) as fleet:
                await fleet.run(with_rollouts(fleet))

        rig, *others = inspect.signature(test).parameters.values()
        run.__signature__ = inspect.Signature([rig.replace(name="tmp_path"), *others])
        return run

    return decorate


def counts(report):
    """Return a report's verdicts, less those that no meter has."""
    return {verdict: count for verdict, count in report["meters"].items() if count}


def reasons(report):
    return " | ".join(group["reason"] for group in report["attention"])
