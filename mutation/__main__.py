"""Plant small bugs in a source file, one at a time, and list those that no test catches.

Each file to mutate has a target, mutation/targets/NAME.toml:

    file = "emcm/client/session.py"
    tests = ["tests/client/test_session.py"]  # only tests that run the file in pytest's own process count
    functions = ["Session.request"]           # optional: mutate only these

    [harmless]  # survivors that change nothing that a meter or a user would see, each with the reason
    "Session.request: if messages => if True" = "Clearing an empty list does nothing."

A key of [harmless] is a mutant's name as printed. The run fails if any other mutant survives, or if a key
names no survivor. A survivor costs all the tests that reach it, so list quick ones.
"""

import argparse
import ast
import json
import os
import sys
import tomllib
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from mutation.mutants import Mutant, list_mutants
from mutation.runner import CAUGHT, HUNG, SURVIVED, MutationPlugin

TARGETS = Path(__file__).with_name("targets")
PYTEST_FLAGS = ("-qq", "--timeout=0", "--tb=no", "--disable-warnings", "-p", "no:cacheprovider")
LAST_RUN = Path(".mutation")


def run_target(path: Path, *, again: bool) -> bool:
    """Whether every survivor is known to be harmless."""
    target = tomllib.loads(path.read_text())
    file = Path(target["file"])
    harmless = target.get("harmless", {})
    tree = ast.parse(file.read_text())
    mutants = list_mutants(tree)
    if "functions" in target:
        if missing := set(target["functions"]) - {mutant.function for mutant in mutants}:
            sys.exit(f"{path}: {file} has nothing to mutate in {', '.join(sorted(missing))}")
        mutants = [mutant for mutant in mutants if mutant.function in target["functions"]]

    record = LAST_RUN / f"{path.stem}.json"
    earlier = json.loads(record.read_text()) if again and record.exists() else {}
    verdicts = {mutant.name: earlier.get(mutant.name) for mutant in mutants}

    def is_settled(name: str) -> bool:
        return verdicts[name] in (CAUGHT, HUNG) or (verdicts[name] == SURVIVED and name in harmless)

    def on_verdict(mutant: Mutant, verdict: str) -> None:
        verdicts[mutant.name] = verdict
        record.write_text(json.dumps(verdicts, indent=1))
        if not is_settled(mutant.name):
            print(f"{file}:{mutant.lines.start} survived: {json.dumps(mutant.name)}", flush=True)

    LAST_RUN.mkdir(exist_ok=True)
    plugin = MutationPlugin(file, tree, [each for each in mutants if not is_settled(each.name)], on_verdict)
    # That a test fails is all we need to know. Shrinking its example would take most of the time.
    os.environ["HYPOTHESIS_PROFILE"] = "unshrunk"
    with TemporaryDirectory() as folder:
        flags = [*PYTEST_FLAGS, f"--basetemp={folder}/tests"]
        if pytest.main([*flags, *target["tests"]], plugins=[plugin]) != 0:
            return False

    outdated = [name for name in harmless if verdicts.get(name) != SURVIVED]
    for name in outdated:
        print(f"{path}: listed as harmless, but is no survivor: {json.dumps(name)}")
    counts = Counter(verdicts.values())
    unexplained = sum(not is_settled(name) for name in verdicts)
    print(
        f"{file}: {len(mutants)} mutants, {counts[CAUGHT]} caught, {counts[HUNG]} hung,"
        f" {counts[SURVIVED] - unexplained} harmless, {unexplained} other survivors"
    )
    return not unexplained and not outdated


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m mutation", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("name", choices=sorted(path.stem for path in TARGETS.glob("*.toml")))
    parser.add_argument(
        "--again", action="store_true", help="try only new mutants and the last run's survivors"
    )
    arguments = parser.parse_args()
    if not run_target(TARGETS / f"{arguments.name}.toml", again=arguments.again):
        sys.exit(1)


if __name__ == "__main__":
    main()
