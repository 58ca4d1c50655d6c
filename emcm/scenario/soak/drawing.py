"""Drawing a scenario from a seed."""

from collections.abc import Sequence
from dataclasses import dataclass

from emcm.formats.values import format_duration
from emcm.kernel.clock import MINUTE
from emcm.models.profile_file import shipped_profiles
from emcm.scenario.discovery import gather
from emcm.scenario.soak.draft import Data, RandomSource, ScenarioDraft, first_id_of_entry
from emcm.scenario.soak.g3 import g3_fleet
from emcm.scenario.soak.mixed_fleet import draw_mixed_entries
from emcm.scenario.soak.own_inputs import OwnProgram

DEFAULT_SPAN_US = 30 * MINUTE
# A swap excuses lost readings, so with metering only every third seed has swaps.
_SWAP_EVERY = 3
# Seeds 3, 7, 11 and so on have rollouts. They are odd, so none of them is a G3 seed.
_ROLLOUTS_EVERY = 4
_SHARE_WITH_VARIED_LOADS = 0.4
_SHARE_CODED = 0.3


@dataclass(frozen=True)
class SoakOptions:
    """What the user asked for. The seed draws the rest."""

    span_us: int = DEFAULT_SPAN_US
    fleet: Data | None = None
    programs: tuple[OwnProgram, ...] = ()
    metering: bool = False
    is_strict: bool = False
    # A drawn fleet has `generic` and one of these. With none, it has any shipped profile.
    profiles: tuple[str, ...] = ()
    rollouts_in_every_seed: bool = False

    def has_rollouts(self, seed: int) -> bool:
        """Whether a seed has rollouts. A soak of the user's programs has none."""
        is_its_turn = seed % _ROLLOUTS_EVERY == _ROLLOUTS_EVERY - 1
        return not self.programs and (self.rollouts_in_every_seed or is_its_turn)


def draw_scenario(seed: int, options: SoakOptions) -> ScenarioDraft:
    """Draw a fleet and the steps of each workload, and put the steps in order with waits between them."""
    fleet = options.fleet
    if not fleet and options.has_rollouts(seed):
        random = RandomSource(seed, "fleet")
        fleet = {"radio": _draw_radio(random), "endpoints": draw_mixed_entries(random)}
    if not fleet and not options.programs:
        fleet = g3_fleet(seed)
    if not fleet:
        fleet = _draw_fleet(RandomSource(seed, "fleet"), options.profiles or shipped_profiles())
    if not options.fleet:
        fleet = _with_some_c1222(RandomSource(seed, "c1222"), fleet)
    if not options.fleet and "radio" in fleet and RandomSource(seed, "multicast").chance(_SHARE_CODED):
        fleet = fleet | {"radio": fleet["radio"] | {"multicast": "coded"}}
    fleet = {**fleet, "seed": seed}
    if options.metering:
        fleet["metering"] = True
        if not options.fleet and RandomSource(seed, "loads").chance(_SHARE_WITH_VARIED_LOADS):
            fleet["loads"] = "varied"
    if options.programs:
        # Their outcomes are counted at the end, which a program's own schedule can put months away.
        fleet["keep_campaigns"] = "1000d"
    draft = ScenarioDraft(f"soak seed {seed}", fleet, is_strict=options.is_strict)

    timed: list[tuple[int, Data]] = []
    for name, workload in gather("emcm.scenario.soak.workloads", "WORKLOADS"):
        timed += workload(RandomSource(seed, name), draft, options)
    if draft.has_metering and seed % _SWAP_EVERY:
        timed = [(at_us, step) for at_us, step in timed if step.get("fault") != "meter_swap"]
    now_us = 0
    for at_us, step in [*sorted(timed, key=lambda entry: entry[0]), (options.span_us, {})]:
        if at_us > now_us:
            draft.steps.append({"wait": format_duration(at_us - now_us)})
            now_us = at_us
        if step:
            draft.steps.append(step)
    return draft


def _with_some_c1222(random: RandomSource, fleet: Data) -> Data:
    """Give some entries' meters C12.22, with or without a session. A drawn fleet has no file for a key."""
    entries = []
    for entry in fleet["endpoints"]:
        if "meter" in entry and random.chance(0.2):
            entry = entry | {"meter": entry["meter"] | {"protocol": "c1222", "session": random.chance(0.5)}}
        entries.append(entry)
    return fleet | {"endpoints": entries}


def _draw_radio(random: RandomSource) -> Data:
    radio: Data = {"loss": random.pick((0, 0.05, 0.3)), "latency": random.pick(("10ms", "50ms", "400ms"))}
    for key, value in (
        ("jitter", "300ms"),
        ("duplicate", 0.1),
        ("burst", 4),
        ("uplink_bps", 20_000),
        ("downlink_bps", 10_000),
        ("endpoints_per_access_point", 3),
    ):
        if random.chance(0.3):
            radio[key] = value
    return radio


def _draw_fleet(random: RandomSource, profiles: Sequence[str]) -> Data:
    """Draw a radio, and a few endpoints of two profiles."""
    radio = _draw_radio(random)
    entries: list[Data] = []
    for index, profile in enumerate(("generic", random.pick(profiles))):
        meter = {"profile": profile}
        if random.chance(0.2):
            meter["protocol"] = "c1221"
        entries.append({"first_id": first_id_of_entry(index), "count": random.between(1, 4), "meter": meter})
    return {"radio": radio, "endpoints": entries}
