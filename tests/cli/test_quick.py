import subprocess
import sys

import pytest

from emcm.cli.quick import answer_status, main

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


@pytest.mark.parametrize("more", [(), ("-f", "fleet.yaml")], ids=["quick", "full"])
def test_joined_fails_with_the_cause_until_the_process_has_joined(monkeypatch, capsys, more):
    def exit_status(found, *flags):
        monkeypatch.setattr("emcm.runtime.socket_client.call", lambda *_, **__: found)
        monkeypatch.setattr(sys, "argv", ["fleetctl", "status", *flags, *more])
        try:
            main()
        except SystemExit as end:
            return end.code
        return 0

    apart = {"joined": False, "not_joined_because": "the broker does not answer"}
    assert exit_status({"ready": True}, "--joined") == 0
    assert exit_status({"joined": True}, "--joined") == 0
    assert exit_status(apart) == 0
    assert capsys.readouterr().err == ""
    assert exit_status(apart, "--state", "here", "--joined", "--json") == 1
    assert capsys.readouterr().err == "not joined: the broker does not answer\n"
