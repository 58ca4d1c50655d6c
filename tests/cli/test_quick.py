import subprocess
import sys

import pytest

from emcm.cli.quick import answer_status

PROBE = "import sys; from emcm.cli.quick import main; main(); assert 'typer' not in sys.modules"


def test_a_plain_status_says_the_same_without_the_full_cli(live, fleetctl, tmp_path):
    live("start: 2030-01-01T00:00:00Z\nendpoints: [{count: 2}]", "--speed", "1e-12")
    for words in (["status"], ["status", "--state", ".emcm", "--json"]):
        quick = subprocess.run(
            [sys.executable, "-c", PROBE, *words], cwd=tmp_path, capture_output=True, text=True
        )
        assert (quick.returncode, quick.stdout) == (0, fleetctl(*words, "-f", "fleet.yaml").stdout)


@pytest.mark.parametrize(
    "line", ["status", "status --help", "status --state", "status --state --json", "down"]
)
def test_all_else_is_left_to_the_full_cli(tmp_path, monkeypatch, capsys, line):
    monkeypatch.chdir(tmp_path)
    assert not answer_status(line.split())
    assert capsys.readouterr() == ("", "")
