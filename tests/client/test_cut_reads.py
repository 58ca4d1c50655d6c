"""A meter that answers a full read with as much as fits. None of our tools takes that for the whole table."""

import pytest

from emcm.client.errors import MeterError, RefusedError
from emcm.program.backup import save_backup
from emcm.protocols.c1218 import services
from tests.helpers.emulated_meter import MT200, Bench, do, profile
from tests.helpers.fleet import A
from tests.helpers.metering import metered
from tests.helpers.programs import outcome_on, plan_of
from tests.helpers.quirks import CONTENT, SMALL_TABLE
from tests.helpers.rollout_rig import on_fleet

CUTTING = f"oversized_read: cut\ndefault_table: MT200\n{SMALL_TABLE}"
# What one packet of 64 bytes holds of a table.
ROOM = 52
EITHER_SETTING = pytest.mark.parametrize("continues", [True, False], ids=["continue", "as-is"])


def test_of_the_shipped_profiles_only_kv2c_cuts():
    names = ("generic", "kv2c", "i210", "i210c", "sgm3000")
    assert [name for name in names if profile(extends=name).cuts_full_reads] == ["kv2c"]
    assert not profile("oversized_read: refuse", "kv2c").cuts_full_reads


async def test_a_full_read_is_cut_and_a_read_by_offset_is_still_refused():
    async def ask(tables):
        requests = services.read(MT200), services.read_offset(MT200, 0, 0)
        return [await tables.session.request(each) for each in requests]

    assert await Bench(CUTTING).do(ask) == [services.read_reply(CONTENT[:ROOM]), b"\x04"]


@EITHER_SETTING
async def test_a_clone_and_a_backup_have_the_whole_table(tmp_path, continues):
    bench = Bench(CUTTING, continue_full_reads=continues)
    assert (await do(bench, lambda client: client.snapshot())).tables[MT200] == CONTENT

    plan = plan_of(f"steps: [{{write: MT200, hex: '{'ff' * len(CONTENT)}'}}]")
    await bench.clock.run(save_backup(plan, bench.line, bench.settings, tmp_path / "undo.yaml"))
    assert plan_of((tmp_path / "undo.yaml").read_text()).steps[-1].data == CONTENT


@EITHER_SETTING
async def test_a_program_and_a_read_follow_the_setting(continues):
    bench = Bench(CUTTING, continue_full_reads=continues)
    outcome = await outcome_on(bench, "steps: [{read: MT200}]")
    reading = await do(bench, lambda client: client.read("MT200"))
    assert outcome.response.results[0].tableData == reading.data == CONTENT[: None if continues else ROOM]
    assert ("may be cut short" in reading.problem) is not continues


async def test_a_default_table_that_leaves_room_in_its_message_is_whole():
    bench = Bench(
        f"default_table: MT200\ntables: {{MT200: {{size: {ROOM - 1}}}}}\nmax_packet_size: 64\nmax_packets: 1"
    )
    assert await bench.do(lambda tables: tables.read_default()) == bytes(ROOM - 1)


async def test_a_read_that_cannot_go_on_is_an_error():
    with pytest.raises(MeterError, match="may be cut short"):
        await Bench(CUTTING).do(lambda tables: tables.read_default())
    with pytest.raises(RefusedError, match="sns"):
        await Bench(f"access: whole\n{CUTTING}").do(lambda tables: tables.read(MT200))


@pytest.mark.parametrize(("setting", "size"), [("continue", 5000), ("as-is", 4028)])
async def test_an_endpoint_reads_a_large_table_of_a_kv2c(tmp_path, setting, size):
    (tmp_path / "large.yaml").write_text("extends: kv2c\ntables: {MT67: {size: 5000}}")
    async with metered(tmp_path, f"large.yaml, full_reads: {setting}") as rig:
        answer = (await rig.ask("read_table", A, table="MT67")).answer
    assert (len(answer.data), "may be cut short" in answer.reason) == (size, setting == "as-is")


@on_fleet("[{meter: {profile: kv2c}}, {meter: {profile: kv2c, full_reads: as-is}}]")
async def test_an_audit_leaves_out_an_endpoint_that_takes_cut_tables(rig):
    report = await rig.audit()
    assert [each["count"] for each in report["variants"]] == [1]
    assert "full_reads: as-is" in str(report)
