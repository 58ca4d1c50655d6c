"""Adding a G3 network to a drawn fleet."""

from emcm.fleet.file import FIRST_ID
from emcm.lab.soak.draft import Data, Dice


def with_g3(fleet: Data, dice: Dice) -> Data:
    """In some seeds. It is polled and watched seldom, as a scenario may last for days."""
    if not dice.chance(0.3):
        return fleet
    modems = [{"dialect": dialect, "watch_every": "5m"} for dialect in ("harmony", "asf")]
    modems += [{"psk": "wrong"}] if dice.chance(0.3) else []
    entries = [
        {
            "kind": "g3",
            "first_id": FIRST_ID + 0x1000 + 0x100 * at,
            "count": dice.between(1, 3),
            "modem": modem,
        }
        for at, modem in enumerate(modems)
    ]
    line = {"hops": dice.between(1, 4), "loss": dice.pick((0, 0.1, 0.3)), "cycle_gap": "10m"}
    return fleet | {"g3": line, "endpoints": [*fleet["endpoints"], *entries]}
