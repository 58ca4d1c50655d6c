"""Everyday requests and commands, with the outages and resets that meet them."""

from collections.abc import Iterator

from emcm.kernel.clock import HOUR, MILLISECOND, MINUTE, SECOND
from emcm.kernel.values import parse_bool
from emcm.lab.soak.draft import Data, Dice, Draft
from emcm.lab.soak.drawing import Brief

_READS = (
    "ping",
    "billing",
    "load_profile",
    "power_quality",
    "relay_state",
    "flags",
    "device_info",
    "setting",
)
_UPSETS = (
    "reset",
    "reset",
    "blink",
    "lost_ack",
    "meter_reset",
    "meter_busy",
    "dropped_write",
    "controller_restart",
)


def everyday_work(dice: Dice, draft: Draft, brief: Brief) -> Iterator[tuple[int, Data]]:
    if not parse_bool(str(draft.fleet.get("metering", False))):
        return
    at_us = dice.span_us(SECOND, 30 * SECOND)
    while at_us < brief.span_us:
        addresses = dice.some(draft.addresses)
        yield at_us, dice.pick((_read, _command, _command, _command, _happening))(dice) | {"to": addresses}
        if dice.chance(0.5):
            # Aimed at the session that the request leads to.
            upset: Data = {"fault": dice.pick(_UPSETS), "to": addresses, "may_miss": True}
            yield at_us, upset | {"after": f"packet {dice.between(1, 24)}"}
        at_us += dice.span_us(SECOND, 10 * MINUTE)


def _read(dice: Dice) -> Data:
    return {"request": dice.pick(_READS)}


def _command(dice: Dice) -> Data:
    kind = dice.pick(
        ("connect", "disconnect", "arm", "demand_reset", "demand_reset", "season", "price_signal")
    )
    step: Data = {"request": kind}
    if kind in ("connect", "disconnect", "arm"):
        return step | {"end": dice.span(2 * SECOND, 2 * MINUTE)}
    start_us = dice.span_us(SECOND, 10 * MINUTE) * dice.between(0, 1)
    if start_us:
        step["start"] = f"{start_us // MILLISECOND}ms"
    if dice.chance(0.6):
        step["end"] = f"{(start_us + dice.span_us(2 * SECOND, 20 * MINUTE)) // MILLISECOND}ms"
    key, value = {"season": ("season", dice.between(0, 3)), "price_signal": ("on", dice.chance(0.7))}.get(
        kind, ("return_demands", dice.chance(0.5))
    )
    return step | {key: value}


def _happening(dice: Dice) -> Data:
    choices: tuple[Data, ...] = (
        {"fault": "power_cut", "for": dice.span(SECOND, HOUR), "may_miss": True},
        {"fault": "jam", "for": dice.span(MINUTE, HOUR), "may_miss": True},
        {"disturb": dice.pick(("sag", "swell")), "count": dice.between(1, 12)},
        {"shift_clock": dice.pick(("", "-")) + dice.span(10 * SECOND, 3 * HOUR)},
        {"request": "clear_flags"},
        {"request": "firmware", "version": f"2.{dice.between(0, 9)}", "hex": "5a" * dice.pick((10, 1000))},
    )
    return dice.pick(choices)


WORKLOADS = (everyday_work,)
