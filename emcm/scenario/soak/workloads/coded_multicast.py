"""A long request to every endpoint, under loss. Most other requests are too short for coded repair."""

from collections.abc import Iterator

from emcm.kernel.clock import MILLISECOND, SECOND
from emcm.scenario.soak.draft import Data, RandomSource, ScenarioDraft
from emcm.scenario.soak.drawing import SoakOptions

# Every shipped profile has a writable ST6 that is large enough. Two of these steps fill a fragment.
_LONG_STEP = {"write": "ST6", "offset": 0, "hex": "varied 220"}
_INTERRUPTIONS = ("reset", "blink", "controller_restart")


def long_request(
    random: RandomSource, draft: ScenarioDraft, options: SoakOptions
) -> Iterator[tuple[int, Data]]:
    """On a coded radio, draw one long request, with resets among its repairs and sometimes a flush."""
    is_coded = str(draft.fleet.get("radio", {}).get("multicast")).strip().lower() == "coded"
    addresses = draft.addresses
    if not is_coded or options.programs or not addresses or not draft.allows_writes(addresses):
        return
    at_us = random.span_us(SECOND, options.span_us)
    fragments = random.between(8, 16)
    yield at_us, {"fault": "loss", "to": addresses, "for": "1m", "chance": 0.25, "may_miss": True}
    # An endpoint's second report is the first that can count a repair fragment.
    for report in (2, 3):
        yield at_us, {"fault": "reset", "to": addresses, "after": f"status {report}", "may_miss": True}
    if random.chance(0.6):
        event = f"fragment {random.between(fragments // 2, fragments)}"
        fault = {"fault": random.pick(_INTERRUPTIONS), "after": event, "may_miss": True}
        yield at_us, fault | {"to": random.some(addresses)}
    send = {"send": {"steps": [_LONG_STEP]}, "repeat": 2 * fragments}
    yield at_us, send | {"as": "long", "to": addresses, "on_busy": "replace"}
    if random.chance(0.2):
        later_us = random.span_us(100 * MILLISECOND, 10 * SECOND)
        yield at_us + later_us, {"flush": random.some(addresses), "of": "long"}


WORKLOADS = (("long_request", long_request),)
