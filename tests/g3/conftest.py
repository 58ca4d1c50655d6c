"""Fixtures for the tests that run G3 and DLMS commands as processes."""

import os
import subprocess
import sys

import pytest


@pytest.fixture(scope="module")
def background(tmp_path_factory):
    """Starts a fleetctl command that runs until it is told to stop, which it must do cleanly."""
    started = []

    def start(*args, env=None):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, "-m", "emcm", *map(str, args)]
        folder = tmp_path_factory.mktemp("cwd")
        started.append(subprocess.Popen(command, cwd=folder, env=os.environ | (env or {}), **pipes))
        return started[-1]

    yield start
    endings = []
    for process in reversed(started):
        process.terminate()
        endings.append(("Traceback" in process.communicate(timeout=30)[1], process.returncode))
    assert endings == [(False, 0)] * len(started)
