"""`python -m fuzz TARGET SECONDS`: feed one target until it raises, hangs, or the time is up.

A target is a module of this folder with `check(data: bytes) -> None`, which raises on a defect, and
`SEEDS`, some inputs to start from. It doesn't import atheris, so that the tests can call it too.
"""

import importlib
import sys
from pathlib import Path

import atheris

WORK = Path(".fuzz")
HANG_S = 20


def main(name: str, seconds: str) -> None:
    with atheris.instrument_imports(include=["emcm", "fuzz"]):
        target = importlib.import_module(f"fuzz.{name}")
    corpus = WORK / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.SEEDS):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = [f"-max_total_time={seconds}", f"-timeout={HANG_S}", f"-artifact_prefix={corpus}-"]
    atheris.Setup([sys.argv[0], str(corpus), *flags], target.check)
    atheris.Fuzz()


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
