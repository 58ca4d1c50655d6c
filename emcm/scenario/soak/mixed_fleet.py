"""Drawing the mixed fleet of a seed that has rollouts, and the targets and programs that it is given."""

from emcm.scenario.soak.draft import Data, RandomSource, first_id_of_entry

_MODELS = ("generic", "kv2c", "kv2c", "i210c", "sgm3000", "i210")
_MODELS_WITHOUT_CALENDAR = ("i210",)
_MODEL_NAMES = ("GENERIC", "kV2", "I210+C", "SGM3000")
_HOLIDAYS = ("Jan 1", "Jul 4", "fourth Thursday of November")
_DEMAND_INTERVAL = "ST13.INTERVAL_VALUE[0].INT_LENGTH"
# A vendor may want a mark set while the meter is programmed, and cleared afterwards.
_SET_MARK = {"write": "ST6", "offset": 229, "text": "P"}
_CLEAR_MARK = {"write": "ST6", "offset": 229, "text": " "}


def draw_mixed_entries(random: RandomSource) -> list[Data]:
    """Draw a fleet's `endpoints`: a few meters of each of several kinds."""
    entries = []
    for index in range(random.between(2, 4)):
        first_id = first_id_of_entry(index)
        entries.append({"first_id": first_id, "count": random.between(1, 3), "meter": _draw_meter(random)})
    return entries


def _draw_meter(random: RandomSource) -> Data:
    meter: Data = {"profile": random.pick(_MODELS)}
    if random.chance(0.4):
        meter["byte_order"] = "big"
    if random.chance(0.3):
        meter["firmware_version"] = random.between(5, 7)
    if random.chance(0.15):
        meter["access"] = "whole"
    if meter["profile"] not in _MODELS_WITHOUT_CALENDAR and random.chance(0.3):
        meter["tables"] = {"ST54": {"fields": {"TIER_SWITCHES[7].SWITCH_HOUR": random.between(9, 13)}}}
    return meter


def draw_change(random: RandomSource) -> Data:
    """Draw a target or an ordinary program. Most write in several places, so that a cut can part them."""
    return _draw_program(random) if random.chance(0.25) else _draw_target(random)


def _draw_target(random: RandomSource) -> Data:
    """Draw a new tariff, with any of a target's other keys."""
    fields: Data = {"ST6.TARIFF_ID": f"TOU{random.between(1, 4)}"}
    if random.chance(0.5):
        fields["ST6.OWNER_NAME"] = random.pick(("North Power", "South Power"))
    if random.chance(0.3):
        fields[_DEMAND_INTERVAL] = random.pick((15, 30, 60))
    target: Data = {"fields": fields}
    if random.chance(0.6):
        target["calendar"] = _draw_calendar(random)
    if random.chance(0.25):
        target["only"] = {"ST1.ED_MODEL": random.some(_MODEL_NAMES)}
    if random.chance(0.15):
        target["like"] = {"profile": "kv2c", "tables": [random.pick(("ST6", "ST13"))]}
    if random.chance(0.15):
        target[random.pick(("before", "after"))] = [{"call": "SP7"}]
    elif random.chance(0.15):
        target |= {"before": [_SET_MARK], "after": [_CLEAR_MARK]}
    return target


def _draw_calendar(random: RandomSource) -> Data:
    """Draw a calendar of two seasons. Now and then it has a tier that no shipped meter has."""
    tier = 7 if random.chance(0.05) else random.between(1, 2)
    peak = {"00:00": 0, f"{random.between(12, 17)}:00": tier, "20:00": 0}
    seasons = [
        {"from": start, "weekdays": weekdays, "weekends": "flat", "holidays": "flat"}
        for start, weekdays in (("Oct 1", "flat"), (random.pick(("May 1", "Jun 1")), "peak"))
    ]
    return {
        "days": {"flat": {"00:00": 0}, "peak": peak},
        "seasons": seasons,
        "holidays": random.some(_HOLIDAYS),
    }


def _draw_program(random: RandomSource) -> Data:
    """Draw a program that changes the meter, and may be meant for only some models."""
    steps: list[Data] = []
    if random.chance(0.3):
        steps.append(
            {"require": "ST1", "offset": 4, "text": random.pick(_MODEL_NAMES), "not": random.chance(0.5)}
        )
    for _ in range(random.between(1, 3)):
        data = bytes(random.between(0, 255) for _ in range(random.pick((1, 8, 40)))).hex()
        write = {"write": "ST6", "offset": random.between(0, 190), "hex": data}
        choices = (
            write,
            write,
            write | {"stamp": {"offset": 0, "length": 1}},
            {"write": "ST5", "offset": 0, "text": f"ID{random.between(1, 9)}"},
            {"set_bits": "ST6", "offset": write["offset"], "mask": 0x3C, "value": random.between(0, 15) << 2},
            {"call": "SP7"},
        )
        steps.append(random.pick(choices))
    if random.chance(0.2):
        steps = [_SET_MARK, *steps, _CLEAR_MARK]
    return {"retries": random.pick((0, 1, 3)), "retry_delay": "5s", "steps": steps}
