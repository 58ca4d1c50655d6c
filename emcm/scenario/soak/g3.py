"""Drawing a soak test's fleet of G3 endpoints from its seed.

They get seeds of their own. Beside a campaign that takes days, their polling would take most of the CPU.
"""

from emcm.scenario.soak.draft import Data, RandomSource, first_id_of_entry

_EVERY_NTH_SEED = 10


def g3_fleet(seed: int) -> Data | None:
    """Draw a G3 fleet for every tenth seed, and return None for the others."""
    if seed % _EVERY_NTH_SEED:
        return None
    random = RandomSource(seed, "g3")
    modems = [{"dialect": "harmony"}, {"dialect": "asf"}]
    if random.chance(0.4):
        modems.append({"psk": "wrong"})
    entries = []
    for index, modem in enumerate(modems):
        first_id = first_id_of_entry(index)
        entries.append({"kind": "g3", "first_id": first_id, "count": random.between(1, 4), "modem": modem})
    line = {"hops": random.between(1, 4), "loss": random.pick((0, 0.1, 0.3)), "cycle_gap": "2m"}
    return {"g3": line, "endpoints": entries}
