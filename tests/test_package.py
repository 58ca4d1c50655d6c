import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, cwd=ROOT):
    return subprocess.run(list(map(str, command)), cwd=cwd, check=True, capture_output=True, text=True).stdout


def test_generated_code_matches_the_protos(tmp_path):
    out = [f"--python_out={tmp_path}", f"--pyi_out={tmp_path}"]
    protos = [path.relative_to(ROOT) for path in (ROOT / "protos").glob("*.proto")]
    run(sys.executable, "-m", "grpc_tools.protoc", "-Iemcm/protocols/pb=protos", *out, *protos)
    made = list(tmp_path.rglob("*_pb2.*"))
    assert len(made) == 2 * len(protos)
    for path in made:
        assert path.read_text() == (ROOT / path.relative_to(tmp_path)).read_text(), "run `make protos`"


@pytest.mark.accept
@pytest.mark.parametrize("way", ["wheel", "git"])
def test_it_runs_outside_the_checkout(tmp_path, way):
    run(sys.executable, "-m", "venv", tmp_path / "env")
    pip, fleetctl = tmp_path / "env/bin/pip", tmp_path / "env/bin/fleetctl"
    if way == "wheel":
        run(pip, "wheel", "--no-deps", "-w", tmp_path, ROOT)
    run(pip, "install", next(tmp_path.glob("*.whl"), f"git+{ROOT.as_uri()}"))
    job = ROOT / "examples/kv2c-update.yaml", "-f", ROOT / "fleet.yaml"
    assert json.loads(run(fleetctl, "run", *job, "--json", cwd=tmp_path))["outcomes"] == {"SUCCESS": 200}
    run(fleetctl, "init", cwd=tmp_path)
    assert "SUCCESS" in run(fleetctl, "run", "program.yaml", cwd=tmp_path)
