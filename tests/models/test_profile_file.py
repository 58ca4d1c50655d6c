import pytest

from emcm.kernel.errors import InputError
from emcm.meter.device import Meter
from emcm.models.profile_file import load_profile, shipped_profiles
from emcm.models.profile_writer import clone_text
from tests.helpers.emulated_meter import START_US

LAYOUT = "format 1\ntable MT9\n  N UINT8\n  ITEMS UINT16[N]\n  FLAGS UINT8\n    ON 1\n"


@pytest.fixture
def load(tmp_path):
    (tmp_path / "own.layout").write_text(LAYOUT)

    def run(text, **options):
        (tmp_path / "meter.yaml").write_text(text)
        return load_profile("meter.yaml", tmp_path, **options)

    return run


def test_fields_are_written_in_the_profiles_formats(load):
    text = (
        "byte_order: big\nlayouts: own.layout\ntables: {MT9: {fields: {N: 2, ITEMS: [1, 0x0203], on: yes}}}"
    )
    assert load(text).tables[0x809] == bytes.fromhex("02 0001 0203 02")


def test_a_file_changes_only_the_keys_that_it_gives(load):
    found = load("extends: generic\ntables: {ST5: {read_level: 2}, ST6: {absent: true}, MT200: {hex: 01}}")
    assert (found.tables[5], found.guards[5].read_level, found.tables[0x8C8]) == (b" " * 20, 2, b"\1")
    assert {5, 0x8C8} <= found.writable
    assert 6 not in found.config.tables


def test_a_mode_lies_over_its_file(load):
    text = "mode: a\nmodes: {a: {max_packets: 2}, b: {max_packets: 3}}"
    assert [load(text, mode=mode).max_packets for mode in (None, "B")] == [2, 3]
    with pytest.raises(InputError, match="no mode 'c'; use one of: a, b"):
        load(text, mode="c")


@pytest.mark.parametrize("name", shipped_profiles())
def test_a_clone_has_the_same_tables_and_its_own_serial_number(load, name):
    original = Meter(load_profile(name), serial=7)
    tables = {table: original.read(table, START_US) for table in original.profile.config.tables}
    clone = Meter(load(clone_text(tables | {42: b"sesame"}, {0x8FF: 3})), serial=8)
    copied = {table: clone.read(table, START_US) for table in tables}
    assert [table for table in tables if copied[table] != tables[table]] == [1]
    assert copied[1] == tables[1][:-1] + b"8"
    assert clone.profile.writable == original.profile.writable
    assert clone.profile.guards[0x8FF].refusal == 3
    assert clone.read(42, START_US) is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format: 2", "upgrade"),
        ("extends: meter.yaml", "extends itself"),
        ("layouts: [missing.layout]", "does not exist"),
        ("tables: {ST5: {}, st5: {}}", "given twice"),
        ("tables: {MT2047: {size: 1}}", "ST0 can't list"),
        ("tables: {MT5: {}}", "no bytes and no layout"),
        ("tables: {ST3: {hex: 01}}", "wrong size"),
        ("tables: {ST0: {hex: 0102}}", "it holds 01 02"),
        ("tables: {ST22: {}}", "depends on ST21"),
        ("tables: {ST42: {hex: 0102}}", "holds secrets"),
        ("tables: {ST52: {size: 7}}", "running clock"),
        ("tables: {ST5: {fields: {IDENTIFICATON: x}}}", "did you mean 'IDENTIFICATION'"),
        ("tables: {ST21: {fields: {NBR_TIERS: 256}}}", "0 to 255"),
        ("tables: {ST21: {fields: {NBR_TIERS: [1]}}}", "single value"),
        ("tables: {ST5: {read_after: MP1}}", "MP1: accept"),
        ("tables: {ST5: {live: true, size: 1}}", "keep one"),
        ("model: X\ntables: {ST1: {size: 32}}", "no effect"),
        ("default_table: ST99", "has no ST99"),
        ("relay_flags: {open: ST3.NOTHING}", "no field NOTHING"),
    ],
)
def test_a_wrong_profile_gives_line_cause_and_fix(load, text, message):
    with pytest.raises(InputError, match=f"meter.yaml:2: .*{message}"):
        load(f"# A meter.\n{text}\n")


def test_all_the_tables_have_a_limit_together(load):
    tables = "".join(f"  MT{number}: {{size: 1048576}}\n" for number in range(2040))
    with pytest.raises(InputError, match=r"meter\.yaml:129: .*limit of 134,217,728 bytes"):
        load(f"tables:\n{tables}")


def test_a_profile_may_have_any_name_that_a_file_can(tmp_path):
    name = b"caf\xe9\xc2\xa0.yaml".decode(errors="surrogateescape")
    (tmp_path / name).write_text("extends: generic")
    assert load_profile(name, tmp_path).name == "caf\\xe9\xa0.yaml"
    with pytest.raises(InputError, match="not UTF-8"):
        clone_text({}, {}, layouts=[name])


@pytest.mark.parametrize("text", ["model: KV #2", "tables:\n ST5:\n  fields:\n   IDENTIFICATION: Unit #2"])
def test_text_does_not_lose_its_number_to_a_comment(load, text):
    with pytest.raises(InputError, match="takes '#2' for a comment"):
        load(text)


def test_a_shipped_profile_is_built_once_for_each_mode():
    assert load_profile("kv2c") is load_profile("KV2C")
    assert load_profile("kv2c:demand") is load_profile("kv2c", mode="demand")
    assert load_profile("kv2c:demand").tables != load_profile("kv2c").tables


def test_a_users_file_is_read_again_with_all_that_it_names(load, tmp_path):
    base = "layouts: own.layout\ntables: {MT9: {fields: {N: %d}}}"
    (tmp_path / "base.yaml").write_text(base % 1)
    assert load("extends: base.yaml").tables[0x809] == bytes.fromhex("01 0000 00")
    (tmp_path / "base.yaml").write_text(base % 2)
    assert load("extends: base.yaml").tables[0x809] == bytes.fromhex("02 0000 0000 00")
    (tmp_path / "own.layout").write_text(LAYOUT.replace("UINT16", "UINT8"))
    assert load("extends: base.yaml").tables[0x809] == bytes.fromhex("02 00 00 00")
