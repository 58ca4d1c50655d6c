"""Record what a release does, for the tests of every later one. README.md says when and how to run this."""

import argparse
import importlib
import json
import os
import pkgutil
import runpy
import subprocess
import sys
import tempfile
from multiprocessing import get_context
from pathlib import Path

HERE = Path(__file__).resolve().parent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the Python in which the release is installed")
    parser.add_argument("release", help="the name of its folder, like 0.1")
    parser.add_argument("cases", nargs="*", help="by default, those that have no recording yet")
    arguments = parser.parse_args()
    # From `tests/`, this package can be imported, and the working tree's `emcm` can't.
    code = "import sys; from released.record import record; record(sys.argv[1], sys.argv[2:])"
    command = [os.path.abspath(arguments.python), "-c", code, arguments.release, *arguments.cases]
    sys.exit(subprocess.run(command, cwd=HERE.parent).returncode)


def record(release_name, names):
    """Run in the release's Python: make its missing states, and write its recordings."""
    from .cases import CASES, STATE_MAKERS

    release = HERE / release_name
    recordings = release / "recordings"
    recordings.mkdir(parents=True, exist_ok=True)
    import_whole_package()
    for name in names or [name for name in CASES if not (recordings / f"{name}.json").exists()]:
        print(name, flush=True)
        if name in STATE_MAKERS and not any(release.glob(f"states/{name}*.sql")):
            play(STATE_MAKERS[name], release)
        (recordings / f"{name}.json").write_text(format_json(play(CASES[name], release)) + "\n")


def import_whole_package():
    """Do the slow imports once, so that each command forks from a process that has them."""
    for module in pkgutil.walk_packages(importlib.import_module("emcm").__path__, "emcm."):
        if module.name != "emcm.__main__":
            importlib.import_module(module.name)


def play(case, release):
    from .cases.session import Session

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def fleetctl(*words, status, env):
            done = run_forked(words, folder, env)
            assert status in (None, done.returncode), done
            return done

        with Session(fleetctl, folder, release) as session:
            case(session)
        return session.notes


def run_forked(words, folder, environment):
    def become_fleetctl():
        os.chdir(folder)
        os.environ.update(environment)
        os.dup2(output.fileno(), 1)
        os.dup2(errors.fileno(), 2)
        sys.argv = ["fleetctl", *words]
        runpy.run_module("emcm", run_name="__main__")

    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        process = get_context("fork").Process(target=become_fleetctl)
        process.start()
        process.join()
        output.seek(0)
        errors.seek(0)
        return subprocess.CompletedProcess(words, process.exitcode, output.read(), errors.read())


def format_json(value, indent=""):
    """Write JSON with each small value on one line, so that the file is short and easy to read."""
    line = json.dumps(value)
    if len(line) <= 300 or not isinstance(value, dict | list):
        return line
    inner = indent + " "
    if isinstance(value, list):
        items = [inner + format_json(item, inner) for item in value]
    else:
        items = [f"{inner}{json.dumps(key)}: {format_json(item, inner)}" for key, item in value.items()]
    return f"{line[0]}\n" + ",\n".join(items) + f"\n{indent}{line[-1]}"


if __name__ == "__main__":
    main()
