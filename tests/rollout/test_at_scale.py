"""A rate change on a mixed fleet, from its plan to its rollback, judged by what the meters hold and count."""

import json
from collections import Counter

import pytest
from typer.testing import CliRunner

from emcm.cli.main import app
from emcm.controller import reports
from emcm.fleet.fleet import VIRTUAL_START_US, open_fleet
from emcm.kernel import event_loop
from emcm.kernel.clock import HOUR
from emcm.meter.port import Port
from emcm.protocols.c1218 import indexed, services
from emcm.protocols.c1219.paths import locate
from emcm.rollout import planning
from tests.helpers.fleet import Rig
from tests.helpers.rate_change import RATE, RealTables, counts, custom_meter, differing, fleet_text, rows

# Each variant, with its share of 50 meters.
VARIANTS = (
    (12, "{profile: kv2c}"),
    (1, custom_meter("kv2c", 1, "byte_order: big, firmware_version: 5")),
    (14, "{profile: i210c, firmware_version: 2}"),
    (1, custom_meter("i210c", 2, "firmware_version: 3")),
    (12, "{profile: sgm3000, byte_order: big}"),
    (10, "{profile: generic}"),
)
WRITES = {services.WRITE, services.WRITE_OFFSET, *indexed.WRITES}
READ_REGISTERS = "operations {action: C1219_ACTION_READ tableType: STD_TBL tableNum: 23}"
TUESDAY_US = VIRTUAL_START_US + 24 * HOUR


class WatchedFleet:
    """Runs `rollout` commands in this process, and notes what the latest has asked of meters and clones."""

    def __init__(self, folder, monkeypatch, count):
        entries = [(max(2, share * count // 50), meter) for share, meter in VARIANTS]
        text = fleet_text("radio: {loss: 10%}", entries)
        (folder / "fleet.yaml").write_text(text)
        (folder / "rate.yaml").write_text(RATE)
        self.state = folder / "state"
        self.tables = RealTables(text)
        self.addresses = set(self.tables.profiles)
        self.asked = set()
        self.written = set()
        self.rehearsals = 0
        monkeypatch.chdir(folder)
        self._watch(monkeypatch)

    def rollout(self, *words):
        self.asked.clear()
        self.written.clear()
        self.rehearsals = 0
        result = CliRunner().invoke(
            app, ["rollout", *words, "-f", "fleet.yaml", "--state", "state", "--json"], catch_exceptions=False
        )
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    def _watch(self, monkeypatch):
        answer = Port.answer
        rehearse_plan = planning.rehearse_plan

        def note_request(port, request, now_us):
            if port.meter.serial in self.addresses:
                self.asked.add(port.meter.serial)
                if request[0] in WRITES:
                    self.written.add(port.meter.serial)
            return answer(port, request, now_us)

        def note_rehearsal(*args, **options):
            self.rehearsals += 1
            return rehearse_plan(*args, **options)

        monkeypatch.setattr(Port, "answer", note_request)
        monkeypatch.setattr(planning, "rehearse_plan", note_rehearsal)


async def read_tiers(watched, hours):
    """Read each meter's delivered energy in each tier over the radio, at these hours of Tuesday."""
    places = {
        profile: [
            locate(profile.layouts, f"ST23.TIER_DATA_BLOCK[{tier}].SUMMATIONS[0]")[1] for tier in range(4)
        ]
        for profile in set(watched.tables.profiles.values())
    }
    readings = []
    async with open_fleet(watched.tables.config, watched.state) as fleet:
        for hour in hours:
            await fleet.advance(TUESDAY_US + hour * HOUR - fleet.clock.now_us)
            id_ = await Rig(fleet).start(READ_REGISTERS)
            assert (await fleet.wait(id_))["outcomes"] == {"SUCCESS": len(watched.addresses)}
            reading = {}
            for result in await reports.results(fleet.store, id_):
                registers = result.answer.results[0].tableData
                tiers = places[watched.tables.profiles[result.address]]
                reading[result.address] = [place.decode(registers) for place in tiers]
            readings.append(reading)
    return readings


def tiers_that_counted(earlier, later):
    """How many meters have counted in each set of tiers between two readings."""
    return Counter(
        tuple(tier for tier in range(4) if later[address][tier] != earlier[address][tier])
        for address in earlier
    )


def check_snapshots_are_stored_once(watched):
    snapshots = [content for (content,) in rows(watched.state, "SELECT content FROM rollout_snapshots")]
    assert len(set(snapshots)) == len(snapshots)
    # A variant is stored as it was read, as it is compared, and as it was read back.
    assert len(VARIANTS) <= len(snapshots) <= 3 * len(VARIANTS)

    responses = [message for (message,) in rows(watched.state, "SELECT message FROM responses")]
    assert len(responses) == len(watched.addresses), "only the answers to the writes are kept"
    # Such an answer has the bytes that its program has checked, and with those all of ST54.
    old_tables = {tables[table] for tables in watched.tables.old().values() for table in (0, 6, 12, 62)}
    assert not any(table in response for response in responses for table in old_tables)


@pytest.mark.parametrize(
    "count", [12, pytest.param(5000, marks=[pytest.mark.accept, pytest.mark.timeout(1800)])]
)
def test_a_rate_change_and_its_way_back(tmp_path, monkeypatch, count):
    fleet = WatchedFleet(tmp_path, monkeypatch, count)
    tables = fleet.tables
    everyone = fleet.addresses
    total = len(everyone)

    plan = fleet.rollout("plan", "rate.yaml")
    assert counts(plan) == {"to_change": total}
    assert len({variant["model"] for variant in plan["variants"]}) == 4
    assert {variant["byte_order"] for variant in plan["variants"]} == {"little", "big"}
    assert (fleet.asked, fleet.written) == (everyone, set())
    assert fleet.rehearsals == len(plan["variants"]) == len(VARIANTS)

    applied = fleet.rollout("apply", "rate.yaml", "--waves", "1%,10%,100%")
    assert counts(applied) == {"done": total}
    assert fleet.written == everyone
    assert fleet.rehearsals == len(VARIANTS)
    assert differing(tables.stored(fleet.state), tables.new()) == []
    check_snapshots_are_stored_once(fleet)

    night, morning, afternoon, evening = event_loop.run(read_tiers(fleet, (1, 11, 13, 23)))
    assert tiers_that_counted(night, morning) == {(1,): total}
    assert tiers_that_counted(afternoon, evening) == {(3,): total}

    again = fleet.rollout("apply", "rate.yaml")
    assert counts(again) == {"up_to_date": total}
    assert (fleet.asked, fleet.written, fleet.rehearsals) == (everyone, set(), 0)

    back = fleet.rollout("rollback", "1")
    assert counts(back) == {"done": total}
    assert fleet.rehearsals == len(VARIANTS)
    assert differing(tables.stored(fleet.state), tables.old()) == []
