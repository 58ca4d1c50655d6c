import json
import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, Phase, settings

from emcm.kernel.event_loop import FleetEventLoop
from tests.helpers.launcher import launch

QUIET = {"derandomize": True, "database": None, "deadline": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=100, **QUIET)
settings.register_profile("thorough", max_examples=3000, **QUIET)
settings.register_profile("unshrunk", max_examples=100, phases=[Phase.explicit, Phase.generate], **QUIET)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

# A shell starts `pytest &` with SIGINT ignored, and every process that a test starts would inherit that.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_asyncio_loop_factories():
    return {"fleet": FleetEventLoop}


@pytest.fixture
def fleetctl(tmp_path):
    """Runs the real command in an empty folder, and checks its exit status."""

    def run(*args, status=0, env=None, timeout=100):
        words, variables = list(map(str, args)), os.environ | (env or {})
        if any(name.startswith("PYTHON") for name in env or ()):
            # Only a new interpreter heeds these.
            command = [sys.executable, "-m", "emcm", *words]
            done = subprocess.run(
                command, cwd=tmp_path, env=variables, capture_output=True, text=True, timeout=timeout
            )
        else:
            done = launch(words, tmp_path, variables, timeout)
        assert "Traceback" not in done.stderr, done.stderr
        assert status is None or done.returncode == status, done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def serve_meter(tmp_path):
    """Starts `fleetctl meter serve`, and gives the address that it prints."""
    started = []

    def start(*args, env=None):
        command = [sys.executable, "-m", "emcm", "meter", "serve", *map(str, args)]
        started.append(
            subprocess.Popen(
                command, cwd=tmp_path, env=os.environ | (env or {}), stdout=subprocess.PIPE, text=True
            )
        )
        return started[-1].stdout.readline().strip()

    yield start
    for process in started:
        process.terminate()
        process.communicate(timeout=10)
    assert [process.returncode for process in started] == [0] * len(started)


@pytest.fixture
def live(tmp_path, fleetctl):
    """Starts a detached fleet from the text of a fleet file, and gives its process id."""
    started = []

    def start(text, *args, env=None):
        (tmp_path / "fleet.yaml").write_text(text)
        started.append(json.loads(fleetctl("up", "--detach", "--json", *args, env=env).stdout)["pid"])
        return started[-1]

    yield start
    for pid in started:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    for log in tmp_path.rglob("fleet.log"):
        assert "Traceback" not in log.read_text(), log.read_text()
