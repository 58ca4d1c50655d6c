"""The names that scripts and programs use: commands, flags, the Python API and the pytest fixtures."""

import asyncio
import json
import shutil
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import emcm

from . import signatures

SESSION_METHODS = ("info", "get", "read", "values", "set", "write", "call")
CHANGE = "path offset before after"


def commands(session):
    script = Path(__file__).with_name("command_tree.py")
    printed = subprocess.check_output([sys.executable, "-P", script], cwd=session.folder)
    session.note("commands", "parameters", json.loads(printed))


def python_api(session):
    session.copy_samples("python")
    session.note("names", "items", [name for name in emcm.__all__ if hasattr(emcm, name)])
    errors = (emcm.InputError, emcm.LinkError, emcm.MeterError)
    session.note("errors are EmcmError", "values", [issubclass(each, emcm.EmcmError) for each in errors])
    asyncio.run(_use_a_session(session))
    asyncio.run(_clone_rehearse_and_run(session))


def pytest_fixtures(session):
    session.copy_samples("python")
    shutil.copy(signatures.__file__, session.folder)
    session.environment["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    # The test has no assert. To explain one, pytest would first compile all of its plugin's package anew.
    flags = "-q", "--assert=plain", "-p", "emcm"
    assert session.start([sys.executable, "-m", "pytest", *flags, "use_fixtures.py"]).wait() == 0
    seen = json.loads((session.folder / "seen.json").read_text())
    session.note("signatures", "parameters", seen["signatures"])
    session.note("results", "values", seen["results"])


async def _use_a_session(session):
    access = {"password": "secret", "protocol": "c1221"}
    async with (
        emcm.emulate("kv2c", serial=42, timezone="UTC", **access) as port,
        emcm.Probe(port, allow_writes=True, **access).session() as meter,
    ):
        await meter.set({"ST5.IDENTIFICATION": "Feeder 12"})
        await meter.write("ST5", b"!", offset=9)
        results = {
            "info": sorted(await meter.info()),
            "get": [await meter.get("ST1.FW_VERSION_NUMBER"), sorted(await meter.get("ST1"))],
            "read": _attributes(await meter.read("ST5"), "data fields problem"),
            "call": _attributes(await meter.call("SP9", {"DEMAND_RESET_FLAG": 1}), "result data fields"),
        }
        values = await meter.values()
        try:
            await meter.read("MT999")
        except emcm.MeterError as error:
            results["refusal"] = [bool(error.cause), hasattr(error, "fix")]
    session.note("keys of info()", "items", results.pop("info"))
    results["values"] = _attributes(values.values[0], "kind quantity tier unit time")
    results["type of a value"] = type(values.values[0].value).__name__
    results["problems"] = list(values.problems)
    session.note("results of a session", "values", results)

    functions = {name: getattr(emcm, name) for name in ("Probe", "emulate", "rehearse", "diff")}
    functions |= {f"Probe.{name}": getattr(emcm.Probe(port), name) for name in ("clone", "run")}
    functions |= {f"session.{name}": getattr(meter, name) for name in SESSION_METHODS}
    session.note("signatures", "parameters", signatures.describe(functions))


async def _clone_rehearse_and_run(session):
    update, clone, undo = (session.folder / name for name in ("update.yaml", "clone.yaml", "undo.yaml"))
    async with emcm.emulate("i210") as port:
        probe = emcm.Probe(port, allow_writes=True)
        await probe.clone(clone, skip=["ST6"])
        async with probe.session() as meter:
            snapshot = await meter.snapshot()
        rehearsal = await emcm.rehearse(update, clone, cut_power=True, at=datetime(2027, 1, 4, tzinfo=UTC))
        outcomes = [rehearsal.outcome, await probe.run(update, dry_run=True)]
        outcomes.append(await probe.run(update, backup=undo))
        comparison = await emcm.diff(snapshot, probe, ignore=["ST6"])
        outcomes.append(await probe.run(update))
    results = {
        "passed": rehearsal.passed,
        "changes": [_attributes(each, CHANGE) for each in rehearsal.changes],
        "changes as text": [str(each) for each in rehearsal.changes],
        "cuts": [[each.index, each.repaired, len(each.damage)] for each in rehearsal.cuts],
        "outcomes": [[each.succeeded, each.result, bool(each.failure)] for each in outcomes],
        "result codes": [each.response.resultCode for each in outcomes],
        "differences": [_attributes(each, CHANGE) for each in comparison.differences],
        "has readings": hasattr(comparison, "readings"),
    }
    session.note("results of clone, rehearse, run and diff", "values", results)


def _attributes(result, names):
    found = {name: getattr(result, name) for name in names.split()}
    return json.loads(json.dumps(found, default=bytes.hex))
