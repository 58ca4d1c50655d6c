"""Everyday requests and commands, with the outages and resets that meet them."""

from collections.abc import Iterator

from emcm.kernel.clock import HOUR, MILLISECOND, MINUTE, SECOND
from emcm.scenario.soak.draft import Data, RandomSource, ScenarioDraft
from emcm.scenario.soak.drawing import SoakOptions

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
_RELAY_COMMANDS = ("connect", "disconnect", "arm")
_UPSETS = (
    "reset",
    "reset",
    "blink",
    "lost_ack",
    "meter_reset",
    "meter_busy",
    "dropped_write",
    "controller_restart",
    "unplug",
    "meter_swap",
)


def everyday_work(dice: RandomSource, draft: ScenarioDraft, brief: SoakOptions) -> Iterator[tuple[int, Data]]:
    if not draft.has_metering or not draft.addresses:
        return
    at_us = dice.span_us(SECOND, 30 * SECOND)
    while at_us < brief.span_us:
        addresses = dice.some(draft.addresses)
        step = dice.pick((_read, _command, _command, _command, _happening))(dice)
        if "request" in step and not draft.allows_writes(addresses):
            step = _read(dice)
        if step.get("request") in _RELAY_COMMANDS and dice.chance(0.3):
            lasts = dice.span(SECOND, 10 * MINUTE)
            yield at_us, {"fault": "stuck_relay", "to": addresses, "for": lasts, "may_miss": True}
        yield at_us, step | {"to": addresses}
        if dice.chance(0.5):
            # Aimed at the session that the request leads to.
            upset: Data = {"fault": dice.pick(_UPSETS), "to": addresses, "may_miss": True}
            if upset["fault"] in ("unplug", "meter_swap"):
                upset["for"] = dice.span(SECOND, 20 * MINUTE)
            point = "procedure 1" if dice.chance(0.3) else f"packet {dice.between(1, 24)}"
            yield at_us, upset | {"after": point}
        if dice.chance(0.1):
            yield at_us, {dice.pick(("marry", "unlock")): addresses}
        at_us += dice.span_us(SECOND, 10 * MINUTE)


def _read(dice: RandomSource) -> Data:
    return {"request": dice.pick(_READS)}


def _command(dice: RandomSource) -> Data:
    kind = dice.pick(
        ("connect", "disconnect", "arm", "demand_reset", "demand_reset", "season", "price_signal")
    )
    step: Data = {"request": kind}
    if kind in _RELAY_COMMANDS:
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


def _happening(dice: RandomSource) -> Data:
    choices: tuple[Data, ...] = (
        {"fault": "power_cut", "for": dice.span(SECOND, HOUR), "may_miss": True},
        {"fault": "jam", "for": dice.span(MINUTE, HOUR), "may_miss": True},
        {"fault": "wrong_password", "for": dice.span(MINUTE, HOUR), "may_miss": True},
        {"fault": "meter_swap", "for": dice.span(MINUTE, 3 * HOUR), "may_miss": True},
        {"disturb": dice.pick(("sag", "swell")), "count": dice.between(1, 12)},
        {"shift_clock": dice.pick(("", "-")) + dice.span(10 * SECOND, 3 * HOUR)},
        {"request": "clear_flags"},
        {"request": "firmware", "version": f"2.{dice.between(0, 9)}", "hex": "5a" * dice.pick((10, 1000))},
    )
    return dice.pick(choices)


WORKLOADS = (("everyday_work", everyday_work),)
