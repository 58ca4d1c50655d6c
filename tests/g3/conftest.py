"""Fixtures for the tests that run G3 and DLMS commands as processes."""

import signal
from contextlib import ExitStack

import pytest

from tests.helpers import signalling


@pytest.fixture(scope="module")
def background(tmp_path_factory):
    """Starts a fleetctl command that runs until it is told to stop, which it must do cleanly."""
    started = []

    def start(*args, env=None):
        command = signalling.background(tmp_path_factory.mktemp("cwd"), *args, env=env)
        started.append(running.enter_context(command))
        return started[-1]

    with ExitStack() as running:
        yield start
        for command in reversed(started):
            command.send(signal.SIGTERM)
            assert command.wait() == 0
