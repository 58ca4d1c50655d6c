"""Drawing a fleet of G3 endpoints.

They get seeds of their own. Beside a campaign that takes days, their polling would take most of the CPU.
"""

from emcm.fleet.file import FIRST_ID
from emcm.scenario.soak.draft import Data, RandomSource

_EVERY = 10


def g3_fleet(seed: int) -> Data | None:
    """Draw a G3 fleet for every tenth seed, and return None for the others."""
    if seed % _EVERY:
        return None
    random = RandomSource(seed, "g3")
    modems = [{"dialect": "harmony"}, {"dialect": "asf"}, *([{"psk": "wrong"}] if random.chance(0.4) else [])]
    entries = [
        {"kind": "g3", "first_id": FIRST_ID + 0x100 * at, "count": random.between(1, 4), "modem": modem}
        for at, modem in enumerate(modems)
    ]
    line = {"hops": random.between(1, 4), "loss": random.pick((0, 0.1, 0.3)), "cycle_gap": "2m"}
    return {"g3": line, "endpoints": entries}
