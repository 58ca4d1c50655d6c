"""A password that a program writes or reads is in no output."""

import json

import pytest

from emcm.kernel.errors import InputError
from emcm.program.describe import describe_request
from emcm.program.masking import mask_buffer, to_masked_plain
from emcm.program.source import load
from emcm.protocols.pb import program_pb2 as pb
from tests.helpers.programs import source_of

PROFILE = "extends: generic\ntables: {ST42: {size: 24, writable: true}}\n"
PROGRAM = """verbosity: max
steps:
  - {write: ST42, offset: 0, text: hunter2}
  - {write: ST5, offset: 0, text: visible}
  - {read: ST42}
  - {verify: ST42, offset: 0, text: hunter3}
"""


def shows_secret(text):
    return any(form in text for form in ("hunt", b"hunt".hex(), b"hunt".hex(" ")))


@pytest.mark.parametrize(
    "step",
    [
        "{write: ST42, text: hunter2}",
        "{write: ST45, offset: 3, text: hunter2}",
        "{require: ST42, text: hunter2}",
        "{call: SP18, text: hunter2}",
        '{write: ST7, text: "\\x12\\0\\x01hunter2"}',
    ],
)
def test_a_request_is_masked_in_every_form(step):
    source = source_of(f"steps: [{step}, {{write: ST5, text: visible}}]")
    listing = describe_request(source.payload)
    plain = json.dumps(to_masked_plain(pb.C1219Req.FromString(source.payload)))
    assert not shows_secret(listing + plain)
    assert "visible" in listing
    assert b"visible".hex() in plain
    assert b"visible" in mask_buffer(source.message)
    for size in range(len(source.message) + 1):
        assert b"hu" not in mask_buffer(source.message[:size])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p.yaml", "steps: [{write: ST42, hex: hunter2}]"),
        ("p.yaml", "steps: [{write: ST42, text: hunter2é}]"),
        ("p.yaml", "steps:\n- call: SP18\n  text: hunter2 #4"),
        (
            "p.xml",
            "<C1219Req><operations><tableNum>42</tableNum><tableData>hunter2</tableData></operations></C1219Req>",
        ),
    ],
)
def test_an_error_does_not_quote_it(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError) as caught:
        load(tmp_path / name)
    assert caught.value.line
    assert not shows_secret(str(caught.value))


def test_no_command_shows_it(fleetctl, live, serve_meter, tmp_path):
    (tmp_path / "meter.yaml").write_text(PROFILE)
    (tmp_path / "p.yaml").write_text(PROGRAM)
    assert "password or key" in fleetctl("program", "check", "p.yaml").stderr
    live("endpoints: [{meter: {profile: meter.yaml}}]", "--speed", "100", "--log-level", "debug")
    port = serve_meter("--profile", "meter.yaml", "--pty")
    fleetctl("campaign", "start", "p.yaml")
    commands = [
        ("campaign wait 1 --responses responses.jsonl", 1),
        ("campaign results 1 --format xml", None),
        ("campaign results 1 --format csv", None),
        ("endpoint download 0x00010000 request --json", 0),
        ("endpoint download 0x00010000 response", 0),
        ("endpoint download 0x00010000 response --decode", 0),
        ("report -o report.html", 0),
        ("program show p.yaml --json", 0),
        ("program rehearse p.yaml --profile meter.yaml --cut-power --json", 1),
        (f"meter run p.yaml --port {port} --dry-run", 0),
        (f"meter run p.yaml --port {port} --allow-writes --trace --json", 1),
    ]
    for command, status in commands:
        done = fleetctl(*command.split(), status=status)
        assert done.stdout
        assert not shows_secret(done.stdout + done.stderr), command
    for name in ("responses.jsonl", "report.html", ".emcm/fleet.log"):
        assert not shows_secret((tmp_path / name).read_text()), name
    # The bytes themselves are still to be had.
    fleetctl("endpoint", "download", "0x00010000", "request", "-o", "request.bin")
    assert b"hunter2" in (tmp_path / "request.bin").read_bytes()
