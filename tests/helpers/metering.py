"""A fleet with metering on, in virtual time."""

from contextlib import asynccontextmanager, contextmanager
from datetime import timedelta
from itertools import pairwise
from typing import NamedTuple

import pytest

from emcm.controller.metering import queries
from emcm.controller.metering.request_form import RequestForm
from emcm.controller.metering.service import MeteringService
from emcm.fleet.faults.form import Fault
from emcm.fleet.faults.injector import FaultInjector
from emcm.fleet.faults.line import LineObserver
from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.formats.forms import fill
from emcm.formats.values import parse_duration
from emcm.formats.yaml_tree import YamlTree
from emcm.kernel.clock import MINUTE, SECOND
from emcm.protocols.c1218 import services
from emcm.protocols.c1219.paths import locate
from emcm.protocols.pb import metering_pb2 as pb
from emcm.runtime import metering_commands
from tests.helpers.fleet import A, Rig

QUARTER = 15 * MINUTE


class LineWatch(LineObserver):
    """Notes sessions, passwords and writes, and calls the hooks that wait for a read or a write."""

    def __init__(self, clock):
        self._clock = clock
        self.sessions_s = []
        self.passwords = 0
        self.writes = []
        self.hooks = []

    def opened(self):
        self.sessions_s.append(self._clock.now_us // SECOND)

    def answered(self, request, reply, *, dropped):
        self.passwords += request[0] == services.SECURITY
        if (access := services.table_access(request)) is None:
            return
        if access.is_write and not reply[0]:
            self.writes.append(request)
        for hook in list(self.hooks):
            is_write, table, action = hook
            if access.is_write == is_write and table in (None, access.table):
                self.hooks.remove(hook)
                action()


class Metered(Rig):
    def __init__(self, fleet):
        super().__init__(fleet)
        self._injector = None
        self._line = LineWatch(fleet.clock)

    async def wait(self, duration):
        await self.fleet.advance(parse_duration(duration))

    def build(self, kind, **keys):
        return fill(RequestForm, YamlTree("", {"request": kind, **keys})).build(None, self.clock.now_us)

    async def ask(self, kind, address=A, **keys):
        return (await metering_commands.ask(self.fleet, [address], self.build(kind, **keys)))[address]

    def start_request(self, kind, address=A, **keys):
        """Does not wait. The reply joins the list that it returns."""
        replies = []
        self.fleet.controller.metering.requests.start([address], self.build(kind, **keys), replies.append)
        return replies

    def fault(self, kind, **keys):
        given = {"fault": kind, **{key.rstrip("_"): value for key, value in keys.items()}}
        return self._faults().inject(fill(Fault, YamlTree("", given)))

    def _faults(self):
        self._injector = self._injector or FaultInjector(self.fleet, lambda _: self._line)
        return self._injector

    def watch_line(self):
        """From the next session on."""
        self._faults().watch(A)
        return self._line

    def after_write(self, action):
        """Call `action` once the meter has taken its next write."""
        self.watch_line().hooks.append((True, None, action))

    def after_read(self, table, action):
        self.watch_line().hooks.append((False, table, action))

    async def statuses(self, event):
        return [each.detail["status"] for each in await self.events(event)]

    async def conditions(self):
        return {each.name for each in await queries.conditions(self.fleet.store, [A])}

    def shift_clock(self, seconds, address=A):
        meter, now_us = self.radio.meter(address), self.clock.now_us
        meter.set_time(meter.time(now_us) + timedelta(seconds=seconds), now_us)

    def value(self, path, address=A):
        meter = self.radio.meter(address)
        table, place = locate(meter.setup.layouts, path)
        return place.decode(meter.read(table, self.clock.now_us))

    async def readings(self, kind, quantity="energy_delivered", address=A, tier=None):
        found = [each async for own in queries.readings(self.fleet.store, [address]) for each in own]
        return [each for each in found if (each.kind, each.quantity, each.tier) == (kind, quantity, tier)]

    async def events(self, *names, address=A):
        return [each for each in await queries.events(self.fleet.store, [address]) if each.name in names]

    async def check_intervals(self, address=A, rollover=None):
        """They are all there, once each, and give the rise of the register. Returns them."""
        intervals = await self.readings("interval", address=address)
        assert {later.time_us - each.time_us for each, later in pairwise(intervals)} == {QUARTER}
        assert intervals[-1].time_us > self.clock.now_us - 2 * QUARTER
        registers = [
            each for each in await self.readings("register", address=address) if each.source == "billing"
        ]
        assert len(registers) > 1
        for before, after in pairwise(registers):
            total = sum(each.value for each in intervals if before.time_us < each.time_us <= after.time_us)
            rise = after.value - before.value
            assert total == (rise if rise >= 0 else rise + rollover) > 0
        return intervals


class Arrival(NamedTuple):
    time_us: int
    address: int
    stream: int
    report: pb.Report

    @property
    def kind(self):
        return self.report.WhichOneof("kind")


def watch_reports(monkeypatch):
    """Return a list that gets an `Arrival` for each report that reaches a controller."""
    arrivals = []
    on_report = MeteringService.on_report

    def note(service, address, stream, payload):
        arrivals.append(
            Arrival(service.registry.clock.now_us, address, stream, pb.Report.FromString(payload))
        )
        on_report(service, address, stream, payload)

    monkeypatch.setattr(MeteringService, "on_report", note)
    return arrivals


@contextmanager
def catching(monkeypatch, *bug):
    """Plant a bug, if one is given, and require that an assertion of the block then fails."""
    if not bug:
        yield
        return
    monkeypatch.setattr(*bug)
    with pytest.raises(AssertionError):
        yield


@asynccontextmanager
async def metered(state, profile="i210c", count=1, settings="", order="{}", seed=1, **radio):
    """A `profile` with a line break is the text of a profile file."""
    if "\n" in profile:
        state.mkdir(exist_ok=True)
        (state / "meter.yaml").write_text(profile)
        profile = "meter.yaml"
    conditions = ", ".join(f"{key}: {value}" for key, value in radio.items())
    text = f"metering: true\nseed: {seed}\n{settings}\nradio: {{{conditions}}}\n"
    text += f"endpoints: [{{count: {count}, meter: {{profile: {profile}}}, order: {order}}}]"
    async with open_fleet(parse_fleet_config(text, folder=state), state) as fleet:
        yield Metered(fleet)


def reprogram(rig, path, value):
    """Change one field in the first endpoint's meter, behind the endpoint's back."""
    meter, now_us = rig.radio.meter(A), rig.clock.now_us
    table, place = locate(meter.setup.layouts, path)
    assert meter.write(table, 0, place.put(meter.read(table, now_us), value), now_us) == 0


TWO_SETS = """\
extends: generic
tables:
  ST61:
    fields: {SIMPLE_INT_STATUS_FLAG: 1, SCALAR_DIVISOR_FLAG_SET2: 1, NBR_BLKS_SET2: 20,
      NBR_BLK_INTS_SET2: 50, NBR_CHNS_SET2: 1, MAX_INT_TIME_SET2: 5}
  ST62:
    fields: {LP_SEL_SET2: [{LP_SOURCE_SELECT: 0}], INT_FMT_CDE2: INT32, SCALARS_SET2: [4], DIVISOR_SET2: [1]}
  ST65: {live: true}
"""
