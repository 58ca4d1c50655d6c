"""Running a command on a small fleet: whole, in jobs, or as the queue that a large fleet becomes."""

import json
import sqlite3
from contextlib import closing
from typing import NamedTuple

import pytest
from typer.testing import CliRunner

from emcm.cli.main import app


class Result(NamedTuple):
    report: dict
    status: int
    rows: list  # every row of the state, as SQL
    notes: str


def run_split(folder, fleet_text, jobs, *words, queued=False):
    """Run a command with `--json`. Each way of splitting keeps a state of its own in `folder`."""
    (file := folder / "fleet.yaml").write_text(fleet_text)
    state = folder / f"{'queue' if queued else 'state'}-{jobs}"
    command = [*map(str, (*words, "-f", file, "--state", state, "--jobs", jobs, "--json"))]
    with pytest.MonkeyPatch.context() as patch:
        if queued:
            patch.setattr("emcm.runtime.jobs.division.PART_SIZE", 1)
            patch.setattr("emcm.runtime.virtual_rollout.MOST_HELD_AT_ONCE", 1)
        done = CliRunner().invoke(app, command, catch_exceptions=False)
    assert sorted(path.name for path in state.iterdir()) == ["fleet.db", "lock"]
    with closing(sqlite3.connect(state / "fleet.db")) as database:
        rows = sorted(database.iterdump())
    return Result(json.loads(done.stdout), done.exit_code, rows, done.stderr)
