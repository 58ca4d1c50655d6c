"""Campaigns, with the aborts, flushes and faults that meet them."""

from collections.abc import Iterator

from emcm.fleet.faults.kinds import DEVICE, G3, KINDS, POINTS
from emcm.kernel.clock import MILLISECOND, MINUTE, SECOND
from emcm.scenario.soak.draft import Data, RandomSource, ScenarioDraft
from emcm.scenario.soak.drawing import SoakOptions

_MEAN_GAP_US = 4 * MINUTE
# Every shipped profile has a writable ST6 of this size.
_SCRATCH = 230
_READ_TABLES = ("ST0", "ST1", "ST6", "ST6", "MT2000")
# SP21's parameters for level 0 at control point 0, as `generic`, `i210` and `sgm3000` lay them out.
_OPEN_THE_RELAY = ("0001000000000000", "0001", "0001000000")
_TRIGGERS = (("fragment", 1, 4), ("status", 1, 2), ("packet", 1, 12), ("ack", 1, 12), ("operation", 0, 4))
_ANSI = [name for name, kind in KINDS.items() if kind.where != G3]
# Resets find the most, so they are drawn more often.
_FAULTS = (*_ANSI, *["reset", "blink", "lost_ack", "reorder"] * 2)


def campaigns(dice: RandomSource, draft: ScenarioDraft, brief: SoakOptions) -> Iterator[tuple[int, Data]]:
    if not draft.addresses:
        return
    at_us, count = 2 * SECOND, 0
    while count == 0 or at_us < brief.span_us:
        count += 1
        name, addresses = f"c{count}", dice.some(draft.addresses)
        for _ in range(dice.between(0, 4)):
            fault = _fault(dice, dice.some(addresses))
            later_us = 0 if "after" in fault or dice.chance(0.5) else dice.span_us(10 * MILLISECOND, MINUTE)
            yield at_us + later_us, fault
        send = _send(dice, brief, may_write=draft.allows_writes(addresses))
        yield at_us, send | {"as": name, "to": addresses}
        if dice.chance(0.4):
            later_us = dice.span_us(10 * MILLISECOND, MINUTE)
            yield at_us + later_us, {dice.pick(("abort", "flush")): dice.some(addresses), "of": name}
        if dice.chance(0.3):
            yield at_us + dice.span_us(SECOND, 10 * MINUTE), {"unlock": addresses}
        at_us += dice.span_us(SECOND, 5 * _MEAN_GAP_US)


def relay_programs(
    dice: RandomSource, draft: ScenarioDraft, brief: SoakOptions
) -> Iterator[tuple[int, Data]]:
    """Now and then a program that opens a stuck relay. With metering, the relay commands do that."""
    if draft.has_metering or brief.programs or not draft.addresses or not dice.chance(0.2):
        return
    at_us, addresses = dice.span_us(SECOND, brief.span_us), dice.some(draft.addresses)
    if draft.allows_writes(addresses):
        program = {"steps": [{"call": "SP21", "hex": dice.pick(_OPEN_THE_RELAY)}]}
        yield at_us, {"fault": "stuck_relay", "to": addresses, "may_miss": True}
        yield at_us, {"send": program, "to": addresses, "on_busy": "skip"}


def _send(dice: RandomSource, brief: SoakOptions, *, may_write: bool) -> Data:
    step: Data
    if brief.programs:
        step = dict(dice.pick(brief.programs))
    else:
        step = {"send": _program(dice, may_write=may_write)}
    step["on_busy"] = dice.pick(("skip", "replace", "replace"))
    if not brief.programs and dice.chance(0.3):
        step["repeat"] = dice.between(2, 8)
    if dice.chance(0.4):
        step["start_in"] = dice.span(SECOND, 10 * MINUTE)
    if dice.chance(0.2):
        step["expire_in"] = dice.span(SECOND, 10 * MINUTE)
    if dice.chance(0.03):
        step["corrupt"] = dice.pick(("payload", "header"))
    if dice.chance(0.15):
        step |= {"waves": [0.3, 1], **({"halt_on": 0} if dice.chance(0.5) else {})}
    return step


def _program(dice: RandomSource, *, may_write: bool) -> Data:
    steps: list[Data | str] = []
    if dice.chance(0.5):
        steps.append({"require": "ST1", "offset": 0, "hex": "454d434d", "not": dice.chance(0.3)})
    for _ in range(dice.between(1, 5)):
        steps += _operations(dice) if may_write else [{"read": dice.pick(_READ_TABLES)}]
    program: Data = {"retries": dice.pick((0, 1, 3)), "retry_delay": dice.pick(("1s", "15s", "2m"))}
    if dice.chance(0.3):
        program["corr_id"] = 7
    return program | {"verbosity": dice.pick(("min", "failure_details", "max")), "steps": steps}


def _operations(dice: RandomSource) -> list[Data | str]:
    size = dice.pick((1, 6, 40, 120))
    place: Data = {"offset": dice.between(0, _SCRATCH - size)}
    data = bytes(dice.between(0, 255) for _ in range(size)).hex()
    write = {"write": "ST6", **place, "hex": data}
    choices: tuple[list[Data | str], ...] = (
        [write],
        [write, {"verify": "ST6", **place, "hex": data}],
        [write | {"stamp": {"offset": 0, "length": 1}}],
        [{"set_bits": "ST6", **place, "mask": 0x3C, "value": dice.between(0, 15) << 2}],
        [{"read": dice.pick(_READ_TABLES)}],
        [{"wait": dice.span(100 * MILLISECOND, 20 * SECOND)}],
        ["set_time" if dice.chance(0.5) else {"call": "SP7"}],
    )
    return dice.pick(choices)


def _fault(dice: RandomSource, addresses: list[int]) -> Data:
    kind = KINDS[dice.pick(_FAULTS)]
    step: Data = {"fault": kind.name, "to": addresses, "may_miss": True}
    if kind.lasts_us is not None and kind.name not in ("reset", "blink"):
        step["for"] = dice.span(100 * MILLISECOND, 10 * MINUTE)
    if kind.point is not None:
        step["point"] = dice.pick(POINTS)
    if dice.chance(0.6 if kind.where == DEVICE else 0.2):
        event, low, high = dice.pick(_TRIGGERS)
        step["after"] = f"{event} {dice.between(low, high)}"
    elif dice.chance(0.3):
        step |= {"every": dice.span(SECOND, MINUTE), "times": dice.between(2, 6), "chance": 0.5}
    return step


WORKLOADS = (("campaigns", campaigns), ("relay_programs", relay_programs))
