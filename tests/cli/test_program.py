import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from emcm.cli.main import app
from emcm.kernel.errors import InputError
from emcm.protocols.ota import Opcode, seal
from emcm.protocols.pb import program_pb2 as pb

EXAMPLE = Path(__file__).parents[2] / "examples/kv2c-update.yaml"
RESPONSE = pb.C1219Rsp(
    corrId=7,
    startTime=60,
    endTime=61,
    numRetriesUsed=0,
    resultCode=pb.PROGRAM_SEQUENCE_COMPLETED_WITH_OPERATION_LEVEL_FAILURE,
    results=[
        {
            "operationIndex": 0,
            "action": 1,
            "actionType": 2,
            "tableType": 1,
            "tableNum": 1,
            "tableData": b"kV2",
        },
        {"operationIndex": 1, "action": 1, "tableType": 1, "tableNum": 0, "tableData": b"\x1b[2J"},
        {"operationIndex": 2, "action": 3, "tableType": 2, "tableNum": 84, "C1219ProcedureResultCode": 0},
        {"operationIndex": 3, "action": 2, "tableType": 2, "tableNum": 67, "offset": 0, "c1218ResultCode": 6},
    ],
)


@pytest.fixture
def program(tmp_path, monkeypatch):
    """`fleetctl program`, in this process."""
    monkeypatch.chdir(tmp_path)
    return lambda *args: CliRunner().invoke(app, ["program", *map(str, args)], catch_exceptions=False)


def test_check_reports_on_every_file(program):
    Path("bad.yaml").write_text("steps:\n- wait: 5\n")
    Path("late.yaml").write_text("start: 9\nexpiry: 8\nsteps: [set_time]")
    done = program("check", "bad.yaml", "late.yaml", "--json")
    bad, late = json.loads(done.stdout)["programs"]
    assert (done.exit_code, bad["ok"], late["ok"], late["operations"]) == (2, False, True, 1)
    assert bad["error"].startswith("bad.yaml:2: wait: ")
    assert f"warning: {late['warnings'][0]}" in done.stderr
    assert program("check", "late.yaml").exit_code == 0


def test_build_applies_its_options(program):
    times = ["--start", "1970-01-01T01:00:00", "--timezone", "America/Chicago", "--expiry", "90000"]
    done = program("build", EXAMPLE, "-o", "p.bin", "--header", "--corr-id", "0x10", "--retries", "0", *times)
    assert done.stdout == f"wrote p.bin (operations: 11, bytes: {Path('p.bin').stat().st_size})\n"
    assert Path("p.bin").read_bytes().startswith(b"\x19\x01")
    shown = json.loads(program("show", "p.bin", "--json").stdout)
    assert [shown[key] for key in ("corrId", "startTime", "expiryTime", "numRetries")] == [
        16,
        25200,
        90000,
        0,
    ]
    assert shown["operations"][0]["validation"] == {"hexStringCompare": b"kV2     ".hex()}


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["-o", "p.bin", "--start", "2027-01-04T22:00:00"], "--start: .* no time zone"),
        (["-o", "p.bin", "--retries", "-1"], "--retries: .* out of range"),
        (["-o", "p.xml", "--header"], "only the binary form"),
        (["-o", "p.doc"], "extension"),
        (["-o", "nowhere/p.bin"], "folder does not exist"),
    ],
)
def test_build_writes_nothing_on_an_error(program, args, words):
    with pytest.raises(InputError, match=words):
        program("build", EXAMPLE, *args)
    assert not list(Path().iterdir())


def test_an_invalid_program_builds_only_unchecked_but_always_shows(program):
    Path("p.yaml").write_text("steps: [{write: ST5}]")
    with pytest.raises(InputError, match="needs data"):
        program("build", "p.yaml", "-o", "p.bin")
    program("build", "p.yaml", "-o", "p.bin", "--unchecked")
    assert "  0. a malformed operation: a write needs data" in program("show", "p.bin").stdout


def test_show_lists_a_response(program):
    Path("r.bin").write_bytes(RESPONSE.SerializeToString())
    assert program("show", "r.bin").stdout.splitlines() == [
        "Response",
        "  result       PROGRAM_SEQUENCE_COMPLETED_WITH_OPERATION_LEVEL_FAILURE",
        "  corrId       7",
        "  started      1970-01-01T00:01:00Z",
        "  ended        1970-01-01T00:01:01Z",
        "  retries used 0",
        "",
        '  0. require ST1: "kV2"',
        "  1. read ST0: 1b 5b 32 4a",
        "  2. call MP84: procedure result 0 (done)",
        "  3. write MT67 at offset 0: the meter answered bsy (busy)",
    ]


def test_show_decodes_aborts_and_error_indications(program):
    Path("a.bin").write_bytes(b"\x08\x07")
    assert program("show", "a.bin", "--as", "abort").stdout == "Abort\n  corrId       7\n"
    Path("e.bin").write_bytes(seal(Opcode.ERROR_INDICATION, b"\x08\x05\x10\x2a\x20\x01"))
    done = program("show", "e.bin")
    assert "INVALID_MSG_ID\n  detail       0x0000002a" in done.stdout
    assert "field 4 is unknown" in done.stderr


def test_schemas_are_printed(program):
    assert "steps" in json.loads(program("schema", "yaml").stdout)["properties"]
    assert json.loads(program("schema", "xml", "--json").stdout)["xsd"] == program("schema", "xml").stdout


def test_bad_input_ends_with_status_2_and_one_json_value(fleetctl, tmp_path):
    (tmp_path / "r.bin").write_bytes(seal(Opcode.RESPONSE, RESPONSE.SerializeToString())[:-1])
    done = fleetctl("program", "show", "r.bin", "--json", status=2)
    assert done.stderr.startswith("error: r.bin: is damaged")
    assert json.loads(done.stdout)["status"] == 2
