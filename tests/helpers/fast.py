"""Simulating a fleet both in full and with `--fast`, and comparing what each has stored."""

import io
import shutil
import sqlite3
from contextlib import closing

from emcm.controller.insight.reading_selection import ReadingSelection
from emcm.fleet.file import parse_fleet_config
from emcm.formats.values import parse_duration
from emcm.kernel import event_loop
from emcm.scenario.simulation import run_simulation
from emcm.views.reading_export import export_readings


def simulate(fleet, state, duration, steps=(), **options):
    """Return the notes that the simulation gave."""
    scenario = None
    if steps:
        scenario = state.with_name("scenario.yaml")
        scenario.write_text("steps:\n" + "".join(f"  - {step}\n" for step in steps))
    notes = []
    config = parse_fleet_config(fleet, folder=state.parent)
    run_simulation(config, state, parse_duration(duration), scenario, on_note=notes.append, **options)
    return notes


def exported(state, form="jsonl", **selection):
    out = io.StringIO()
    event_loop.run(export_readings(state, ReadingSelection(**selection), form, out, raw=True))
    return out.getvalue().splitlines()


def rows(state, query):
    with closing(sqlite3.connect(state / "fleet.db")) as database:
        return database.execute(query).fetchall()


def events(state, since_us=0):
    columns = "endpoint, time_us, name, state, detail"
    return rows(state, f"SELECT {columns} FROM events WHERE time_us >= {since_us} ORDER BY {columns}")


def assert_same_history(state, other, form="jsonl", events_since_us=0):
    lines = exported(state, form)
    other_lines = exported(other, form)
    # The first difference is named, as pytest takes minutes to compare lists of this length.
    for line, other_line in zip(lines, other_lines, strict=False):
        assert line == other_line, f"{line}\n{other_line}"
    assert len(lines) == len(other_lines) > 0
    assert events(state, events_since_us) == events(other, events_since_us)


def simulate_both_ways(folder, fleet, duration, forms=("jsonl",)):
    """Check that `--fast` stores what a full simulation does, and return its notes.

    Both go on from `folder / "full"` if that state is there. They leave it, and `folder / "fast"`.
    """
    full = folder / "full"
    fast = folder / "fast"
    if full.exists():
        shutil.copytree(full, fast)
    simulate(fleet, full, duration)
    notes = simulate(fleet, fast, duration, fast=True)
    # An event is deleted by the time at which it arrived, and with `--fast` that may be later.
    [(end_us,)] = rows(full, "SELECT now_us FROM fleet_time")
    kept_since_us = end_us - parse_fleet_config(fleet, folder=folder).keep_readings_us
    assert set(events(full)) <= set(events(fast))
    for form in forms:
        assert_same_history(full, fast, form, kept_since_us)
    return notes
