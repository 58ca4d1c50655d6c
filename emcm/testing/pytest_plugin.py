"""Fixtures for users' own tests. pytest loads this on its own, so it imports next to nothing."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from emcm.api.virtual_fleet import VirtualFleet


@pytest.fixture
def emcm_fleet(tmp_path: Path) -> Iterator[Callable[..., "VirtualFleet"]]:
    """Makes fleets in virtual time, from the text or the Path of a fleet file."""
    from emcm.api.virtual_fleet import VirtualFleet

    numbers = count()
    with ExitStack() as stack:

        def make(fleet: str | Path = "endpoints: [{count: 1}]") -> VirtualFleet:
            return stack.enter_context(VirtualFleet(fleet, tmp_path / f"emcm-{next(numbers)}"))

        yield make


@pytest.fixture
def emcm_meter() -> Iterator[Callable[..., str]]:
    """Starts an emulated meter on a pty, and gives its path. Takes a profile, then `meter serve` flags."""
    with ExitStack() as stack:

        def start(profile: str | Path = "generic", *flags: str) -> str:
            fleetctl = [sys.executable, "-m", "emcm"]
            command = [*fleetctl, "meter", "serve", "--pty", f"--profile={profile}", *flags]
            server = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
            stack.callback(server.terminate)
            assert server.stdout is not None
            if not (path := server.stdout.readline().strip()):
                pytest.fail("the emulated meter did not start; its error is in the captured stderr")
            return path

        yield start
