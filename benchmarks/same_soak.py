"""Give today's soak the very scenarios that release 0.1 draws, so that the two do the same work.

A seed draws other and more work today than it did in 0.1, so `soak --seeds 1..100` can't be compared.
Instead, this file is run twice, as a script, with `PYTHONPATH` naming the tree:

1. With 0.1, `same_soak.py draw 100 drawn.json` saves what its seeds 1 to 100 draw. That is not measured.
2. With today's tree, `same_soak.py play drawn.json` is `fleetctl soak --seeds 1..100`, except
   that each seed plays the saved scenario. It still draws its own first, so that drawing is paid for.
   All of today's checkers watch, and the usual seeds are on disk.

The second is measured against 0.1's own `fleetctl soak --seeds 1..100`. `prepare` gives both commands.
"""

import json
import os
import subprocess
import sys
from pathlib import Path


def prepare(release: Path, seeds: int, folder: Path) -> tuple[list[str], list[str]]:
    """Save the release's scenarios in `folder`. Returns Python's arguments for its soak, and for today's."""
    drawn = str(folder / "drawn.json")
    environment = os.environ | {"PYTHONPATH": str(release)}
    subprocess.run([sys.executable, "-P", __file__, "draw", str(seeds), drawn], env=environment, check=True)
    return ["-m", "emcm", "soak", "--seeds", f"1..{seeds}"], [__file__, "play", drawn]


def draw(seeds: int, file: Path) -> None:
    from emcm.lab.soak.drawing import Brief, draw_scenario  # as release 0.1 names them

    drafts = [draw_scenario(seed, Brief()) for seed in range(1, seeds + 1)]
    file.write_text(json.dumps([[draft.name, draft.fleet, draft.steps] for draft in drafts]))


def play(file: Path, flags: list[str]) -> None:
    from emcm.cli.quick import main
    from emcm.scenario.soak import running
    from emcm.scenario.soak.draft import ScenarioDraft
    from emcm.scenario.soak.drawing import SoakOptions

    saved = json.loads(file.read_text())
    draw_todays = running.draw_scenario

    def draw_saved(seed: int, options: SoakOptions) -> ScenarioDraft:
        draw_todays(seed, options)
        return ScenarioDraft(*saved[seed - 1])

    running.draw_scenario = draw_saved
    sys.argv = ["fleetctl", "soak", "--seeds", f"1..{len(saved)}", *flags]
    main()


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["draw", seeds, file]:
            draw(int(seeds), Path(file))
        case ["play", file, *flags]:
            play(Path(file), flags)
        case _:
            sys.exit(__doc__)
