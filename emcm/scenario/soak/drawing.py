"""Drawing a scenario from a seed."""

from dataclasses import dataclass

from emcm.fleet.file import FIRST_ID
from emcm.formats.values import format_duration
from emcm.kernel.clock import MINUTE
from emcm.models.profile_file import shipped_profiles
from emcm.scenario.discovery import gather
from emcm.scenario.soak.draft import Data, RandomSource, ScenarioDraft
from emcm.scenario.soak.g3 import g3_fleet

DEFAULT_SPAN_US = 30 * MINUTE
# A swap excuses lost readings, so with metering only every third seed has swaps.
_SWAP_EVERY = 3


@dataclass(frozen=True)
class SoakOptions:
    """What the user asked for. The seed draws the rest."""

    span_us: int = DEFAULT_SPAN_US
    fleet: Data | None = None
    # For each of the user's programs, the keys of a step that sends it.
    programs: tuple[Data, ...] = ()
    metering: bool = False


def draw_scenario(seed: int, brief: SoakOptions) -> ScenarioDraft:
    fleet = (
        brief.fleet
        or (None if brief.programs else g3_fleet(seed))
        or _draw_fleet(RandomSource(seed, "fleet"))
    )
    draft = ScenarioDraft(
        f"soak seed {seed}", {**fleet, "seed": seed, **({"metering": True} if brief.metering else {})}
    )
    timed: list[tuple[int, Data]] = []
    for name, workload in gather("emcm.scenario.soak.workloads", "WORKLOADS"):
        timed += workload(RandomSource(seed, name), draft, brief)
    if draft.has_metering and seed % _SWAP_EVERY:
        timed = [(at_us, step) for at_us, step in timed if step.get("fault") != "meter_swap"]
    now_us = 0
    for at_us, step in [*sorted(timed, key=lambda entry: entry[0]), (brief.span_us, {})]:
        if at_us > now_us:
            draft.steps.append({"wait": format_duration(at_us - now_us)})
            now_us = at_us
        draft.steps.extend([step] if step else [])
    return draft


def _draw_fleet(dice: RandomSource) -> Data:
    radio: Data = {"loss": dice.pick((0, 0.05, 0.3)), "latency": dice.pick(("10ms", "50ms", "400ms"))}
    for key, value in (
        ("jitter", "300ms"),
        ("duplicate", 0.1),
        ("burst", 4),
        ("uplink_bps", 20_000),
        ("downlink_bps", 10_000),
        ("endpoints_per_access_point", 3),
    ):
        if dice.chance(0.3):
            radio[key] = value
    entries: list[Data] = []
    for index, profile in enumerate(("generic", dice.pick(shipped_profiles()))):
        meter = {"profile": profile, **({"protocol": "c1221"} if dice.chance(0.2) else {})}
        entries.append({"first_id": FIRST_ID + 0x100 * index, "count": dice.between(1, 4), "meter": meter})
    return {"radio": radio, "endpoints": entries}
