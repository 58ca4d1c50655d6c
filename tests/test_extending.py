"""Follow docs/internals/architecture.md in a copy of the source, and use what it adds."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/internals/architecture.md").read_text(encoding="utf-8")

# A fenced block that names its language, and the last line of prose before it.
BLOCK = re.compile(r"^([^\n]+)\n\n```\w+\n(.*?)^(?=```$)", re.MULTILINE | re.DOTALL)


def apply(tree, instruction, text):
    """Make the edit that the sentence before a block asks for, and return the file's path."""
    if found := re.search(r"In `(\S+)`, after the line `(.+)`, add:$", instruction):
        name, line = found.groups()
        before, after = (tree / name).read_text().split(f"{line}\n")
        content = f"{before}{line}\n{text}{after}"
    elif found := re.search(r"At the end of `(\S+)`, add:$", instruction):
        name = found[1]
        content = f"{(tree / name).read_text()}\n\n{text}"
    else:
        name = "".join(re.search(r"In `(\S+)`, save this as `(\S+)`:$", instruction).groups())
        content = text
    (tree / name).write_text(content)
    return name


def test_the_examples_add_a_request_a_fault_and_a_step(tmp_path):
    def python(*words):
        command = [sys.executable, "-m", *words]
        variables = os.environ | {"PYTHONPATH": str(tmp_path)}
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    for folder in ("emcm", "protos", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    edited = [apply(tmp_path, instruction, text) for instruction, text in BLOCK.findall(PAGE)]
    python("grpc_tools.protoc", "-Iemcm/protocols/pb=protos", "--python_out=.", "protos/metering.proto")

    assert list(dict.fromkeys(edited))[:4] == [
        "protos/metering.proto",
        "emcm/protocols/requests.py",
        "emcm/endpoint/metering/maintenance.py",
        "emcm/cli/metering_requests.py",
    ]
    python("emcm", "scenario", "run", "examples/additions.yaml")

    (tmp_path / "fleet.yaml").write_text("metering: true\nendpoints: [{count: 1}]\n")
    python("emcm", "up", "--detach", "--speed", "100")
    try:
        [reply] = json.loads(python("emcm", "read", "size", "ST1", "--json"))
    finally:
        python("emcm", "down")
    assert (reply["status"], reply["values"]) == ("OK", {"bytes": 32})
