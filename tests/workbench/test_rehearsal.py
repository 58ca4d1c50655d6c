"""Clones against their meters, and rehearsals against what really happens."""

from dataclasses import replace
from datetime import UTC
from functools import partial
from pathlib import Path

import pytest

from emcm.client.client import MeterClient
from emcm.client.errors import MeterError
from emcm.client.settings import ClientSettings
from emcm.fleet.fleet import VIRTUAL_START_US
from emcm.kernel.clock import DAY, MILLISECOND, MINUTE
from emcm.kernel.errors import EmcmError
from emcm.media.serial_line import QuickLine
from emcm.models.profile_file import load_profile, shipped_profiles
from emcm.program.backup import save_backup, steps_not_backed_up
from emcm.program.direct import DirectRun
from emcm.program.plan import plan_request
from emcm.program.source import load
from emcm.protocols.c1218 import services
from emcm.workbench.clone import LayoutFiles, save_clone
from emcm.workbench.diff import compare
from emcm.workbench.rehearsal import rehearse_plan
from emcm.workbench.rehearsal_meter import RehearsalMeter
from tests.helpers.emulated_meter import MT200, START_US, Bench, profile
from tests.helpers.fleet import A, rig

EXAMPLE = Path(__file__).parents[2] / "examples/kv2c-update.yaml"
WRITING = ClientSettings(allow_writes=True, zone=UTC)
PROFILES = [*shipped_profiles(), "kv2c:demand", "i210c:demand-lp"]


@pytest.fixture
def plan_of(tmp_path):
    def plan(*steps, head="retries: 1"):
        (tmp_path / "program.yaml").write_text("\n- ".join([f"{head}\nsteps:", *steps]))
        return plan_request(load(tmp_path / "program.yaml").payload)

    return plan


async def clone(clock, line, path, *layouts):
    async def copy():
        files = LayoutFiles.load(layouts)
        async with MeterClient(line, ClientSettings(), files.catalog) as client:
            return await save_clone(client, path, files)

    return await clock.run(copy())


def rehearse(plan, name="generic", **options):
    return rehearse_plan(plan, load_profile(name), **{"at_us": START_US} | options)


@pytest.mark.parametrize("name", PROFILES)
async def test_a_clone_has_no_diff_from_its_meter(tmp_path, name):
    meter = RehearsalMeter(load_profile(name), START_US)
    taken = await clone(meter.clock, meter.line(), tmp_path / "clone.yaml", name.partition(":")[0])
    copy = RehearsalMeter(load_profile("clone.yaml", tmp_path), START_US + 40 * DAY)
    copy.meter.serial = 99
    served = await copy.snapshot()
    assert served.tables[1] != taken.tables[1]
    assert served.refused == taken.refused
    assert copy.meter.profile.max_packet_size == meter.meter.profile.max_packet_size
    found = compare(taken, served)
    assert (found.differences, found.readings) == ([], [])
    await meter.clock.advance(DAY)
    later = compare(served, await meter.snapshot())
    assert later.differences == []
    assert 23 in {each.table for each in later.readings}


async def test_cloning_only_reads_and_never_asks_for_a_secret(tmp_path):
    bench = Bench("tables: {ST42: {size: 40}, ST47: {size: 9}, MT3: {size: 1, refuse: onp}}")
    taken = await clone(bench.clock, bench.line, tmp_path / "clone.yaml")
    accesses = list(filter(None, map(services.table_access, bench.port.requests)))
    assert not any(access.is_write or access.table in (7, 8, 42, 47) for access in accesses)
    assert taken.refused == {0x803: services.ResponseCode.ONP}
    assert "ST42" not in (tmp_path / "clone.yaml").read_text()


async def test_a_meter_with_no_room_for_a_serial_number_is_not_cloned(tmp_path):
    short = services.read_reply(b"EMCM")
    bench = Bench(quirk=lambda request, honest: short if request == services.read(1) else honest(request))
    with pytest.raises(EmcmError, match=r"ST1 is too short.*45 4d 43 4d"):
        await clone(bench.clock, bench.line, tmp_path / "clone.yaml")
    assert not (tmp_path / "clone.yaml").exists()


async def test_a_diff_names_fields_bytes_sizes_and_refusals():
    first = await RehearsalMeter(
        profile("tables: {MT3: {hex: 010203, writable: true}, MT4: {size: 1}}"), 0
    ).snapshot()
    changes = (
        "firmware_version: 7\ntables: {MT3: {hex: 01090304, writable: true}, MT4: {size: 1, refuse: isc},"
        "ST6: {fields: {MISC_ID: x}}}"
    )
    found = compare(first, await RehearsalMeter(profile(changes), 0).snapshot(), ["st6.misc_id"])
    assert list(map(str, found.differences)) == [
        "ST1.FW_VERSION_NUMBER: 1 -> 7",
        "MT3 at offset 1: 02 03 -> 09 03 04",
        f"MT4: 1 byte -> refused with {services.describe_code(services.ResponseCode.ISC)}",
    ]


@pytest.mark.parametrize("name", PROFILES)
async def test_a_rehearsal_on_a_clone_predicts_the_run(tmp_path, plan_of, name):
    meter = RehearsalMeter(load_profile(name), START_US)
    before = await clone(meter.clock, meter.line(), tmp_path / "clone.yaml")
    plan = plan_of(
        "{write: ST6.EX1_SW_VERSION_NUMBER, value: 9}",
        "wait: 2h",
        "{write: ST5, offset: 3, hex: '4142'}",
        head="profile: clone.yaml",
    )
    rehearsal = await rehearse(plan, str(tmp_path / "clone.yaml"))
    assert (
        await meter.clock.run(DirectRun(plan, meter.line(), WRITING, clock=meter.clock).finish())
    ).succeeded
    assert [each.path for each in rehearsal.changes] == ["ST5.IDENTIFICATION", "ST6.EX1_SW_VERSION_NUMBER"]
    assert compare(before, await meter.snapshot()).differences == rehearsal.changes


async def test_a_rehearsal_predicts_stamps_and_procedures_but_not_the_passing_of_time(plan_of):
    plan = plan_request(load(EXAMPLE).payload)
    rehearsal = await rehearse(plan, "kv2c", cut_power=True)
    assert [cut.repaired for cut in rehearsal.cuts] == [True] * len(plan.steps)
    meter, twin = (RehearsalMeter(load_profile("kv2c"), START_US) for _ in range(2))
    await meter.clock.run(DirectRun(plan, meter.line(), WRITING, clock=meter.clock).finish())
    await twin.clock.advance(meter.clock.now_us - START_US)
    found = compare(await twin.snapshot(), await meter.snapshot())
    assert sorted(found.differences + found.readings, key=lambda each: each.table) == rehearsal.changes
    assert b"PGM:\x1b\x01\x04\x0a\x14" in [each.after[:9] for each in rehearsal.changes if each.is_run]
    assert (await rehearse(plan_of("wait: 3d", "read: ST23"))).changes == []


@pytest.mark.parametrize("before_ms", [900, 1700, 2300, 9400])
async def test_a_clock_set_a_moment_late_is_no_change_even_as_a_day_ends(plan_of, before_ms):
    at_us = VIRTUAL_START_US + DAY - 2 * MINUTE - before_ms * MILLISECOND
    rehearsal = await rehearse(plan_of("set_time", "wait: 2m"), "kv2c", at_us=at_us)
    # Records that fall due meanwhile are truly taken a moment later, and the interval is flagged.
    assert rehearsal.passed
    assert {each.table for each in rehearsal.changes} <= {26, 64}
    energies = [each for each in rehearsal.changes if not each.path.endswith("EXTENDED_INT_STATUS")]
    assert all(abs(each.after - each.before) < 10 for each in energies)


RETRIED = ["{require: MT200, offset: 0, hex: '00'}", "{write: MT200, offset: 0, hex: '01'}"]
SECOND_WRITE = "{write: MT200, offset: 1, hex: '02'}"


@pytest.mark.parametrize(
    ("head", "steps", "repaired"),
    [
        ("retries: 1", [*RETRIED, SECOND_WRITE], [True, True, True]),
        ("retries: 0", [*RETRIED, SECOND_WRITE], [False, False, False]),
        ("retries: 1\nexpiry: 2027-01-04T00:02:20Z", [*RETRIED, SECOND_WRITE], [True, True, False]),
        ("retries: 1", [*RETRIED, "{require: MT200, offset: 1, hex: '00'}"], [True, False, True]),
        ("retries: 1", [SECOND_WRITE, "{call: SP9, hex: '01'}"], [True, False]),
    ],
)
async def test_cuts_end_as_they_do_in_an_endpoint(tmp_path, plan_of, head, steps, repaired):
    """A minute's wait after each step gives the real cut its place."""
    head = f"start: 2027-01-04T00:00:10Z\n{head}"
    plan = plan_of(*(each for step in steps for each in (step, "wait: 1m")), head=head)
    rehearsal = await rehearse(plan, cut_power=True, at_us=VIRTUAL_START_US)
    assert rehearsal.outcome.succeeded
    assert [cut.repaired for cut in rehearsal.cuts[::2]] == repaired

    async def really(state, cut_s=None):
        async with rig(tmp_path / state) as one:
            campaign = await one.start(load(tmp_path / "program.yaml").message)
            if cut_s is not None:
                await one.pass_(cut_s)
                one.cut(1)
            (outcome,) = await one.outcomes(campaign)
            meter = one.radio.meter(A)
            return outcome, one.scratch(2), meter.read(23, one.clock.now_us)[0]

    uncut = await really("uncut")
    for number, cut in enumerate(rehearsal.cuts[::2]):
        found = await really(str(number), 15 + 60 * number)
        assert (cut.outcome.result, cut.repaired) == (found[0], found == uncut)


async def test_cuts_stop_where_the_program_fails(plan_of):
    plan = plan_of(SECOND_WRITE, "{write: ST1, hex: '00'}", SECOND_WRITE)
    rehearsal = await rehearse(plan, cut_power=True)
    assert (rehearsal.passed, len(rehearsal.cuts)) == (False, 1)
    assert "operation 1, write ST1" in rehearsal.outcome.failure
    assert list(map(str, rehearsal.changes)).count("MT200 at offset 1: 00 -> 02") == 1


def backed_up(bench, plan, path):
    run = DirectRun(plan, bench.line, bench.settings, clock=bench.clock)
    return bench.clock.run(run.finish(partial(save_backup, plan, bench.line, bench.settings, path)))


async def test_a_backup_restores_overlapping_writes_and_only_on_its_own_meter(tmp_path, plan_of):
    bench = Bench("tables: {MT200: {size: 9000, fill: 0x5a}, ST42: {size: 4, writable: true}}")
    plan = plan_of(
        f"{{write: MT200, offset: 2, hex: '{'01' * 8000}'}}",
        "{set_bits: MT200, offset: 3, mask: 0x0f, value: 7}",
        "{write: MT200, hex: '090909'}",
        "{write: ST42, hex: '01020304'}",
        "call: SP7",
    )
    assert (await backed_up(bench, plan, tmp_path / "undo.xml")).succeeded
    assert bench.table(MT200)[:5].hex() == "0909090701"
    assert [index for index, _ in steps_not_backed_up(plan)] == [3, 4]
    undo = plan_request(load(tmp_path / "undo.xml").payload)
    assert 42 not in {step.table for step in undo.steps}

    def restore():
        return bench.clock.run(DirectRun(undo, bench.line, bench.settings, clock=bench.clock).finish())

    assert (await restore()).succeeded
    assert bench.table(MT200) == b"\x5a" * 9000
    bench.meter.serial += 1
    assert (await restore()).result == "PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE"


async def test_nothing_is_written_if_the_backup_is_refused(tmp_path, plan_of):
    bench = Bench("tables: {ST5: {read_after: SP7}}")
    with pytest.raises(MeterError, match="no backup can be made"):
        await backed_up(bench, plan_of(SECOND_WRITE, "{write: ST5, text: x}"), tmp_path / "undo.yaml")
    assert not any(service & 0xF0 == services.WRITE for service in bench.services())


async def test_a_dry_run_makes_the_compatibility_reads_wherever_they_stand(plan_of):
    verify = "{verify: MT200, offset: 0, hex: '00'}"
    require = "{require: MT200, offset: 0, hex: ff}"
    bench, plan = Bench(line=QuickLine), plan_of(verify, verify, require, require)
    outcome = await bench.clock.run(DirectRun(plan, bench.line, bench.settings, clock=bench.clock).dry_run())
    assert outcome.result == "PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE"


async def test_a_dry_run_does_not_wait_but_knows_of_expiry(plan_of):
    bench, plan = Bench(), plan_of(*RETRIED, head="start: 2030-01-01T00:00:00Z")

    def dry(plan):
        return bench.clock.run(DirectRun(plan, bench.line, bench.settings, clock=bench.clock).dry_run())

    assert (await dry(plan)).succeeded
    assert bench.clock.now_us < START_US + DAY
    assert bench.table(MT200)[0] == 0
    assert (await dry(replace(plan, expiry_us=plan.start_us))).result == "PROGRAM_SEQUENCE_TIME_EXPIRE"
