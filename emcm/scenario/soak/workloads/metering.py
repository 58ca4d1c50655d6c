"""Everyday requests and commands, with the outages and resets that meet them."""

from collections.abc import Iterator

from emcm.fleet.faults.kinds import DATA, KINDS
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
_SESSION_FAULTS = (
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
_DATA_FAULTS = [kind for kind in KINDS.values() if kind.where == DATA]
_ORDER_KEYS: dict[str, tuple[object, ...]] = {
    "fast_billing": ("15m", "30m"),
    "load_profile": (["15m"], ["30m"]),
    "power_quality": ("15m", "1h"),
    "events": ("5m", "30m"),
}


def everyday_work(
    random: RandomSource, draft: ScenarioDraft, options: SoakOptions
) -> Iterator[tuple[int, Data]]:
    """Draw requests, commands and events in the field, and faults that strike in the sessions that follow."""
    if not draft.has_metering or not draft.addresses:
        return
    at_us = random.span_us(SECOND, 30 * SECOND)
    while at_us < options.span_us:
        addresses = random.some(draft.addresses)
        draw_step = random.pick((_draw_read, _draw_command, _draw_command, _draw_command, _draw_other_step))
        step = draw_step(random)
        if "request" in step and not draft.allows_writes(addresses):
            step = _draw_read(random)
        if step.get("request") in _RELAY_COMMANDS and random.chance(0.3):
            lasts = random.span(SECOND, 10 * MINUTE)
            yield at_us, {"fault": "stuck_relay", "to": addresses, "for": lasts, "may_miss": True}
        yield at_us, step | {"to": addresses}
        if random.chance(0.5):
            # Aimed at the session that the request leads to.
            fault: Data = {"fault": random.pick(_SESSION_FAULTS), "to": addresses, "may_miss": True}
            if fault["fault"] in ("unplug", "meter_swap"):
                fault["for"] = random.span(SECOND, 20 * MINUTE)
            point = "procedure 1" if random.chance(0.3) else f"packet {random.between(1, 24)}"
            yield at_us, fault | {"after": point}
        if random.chance(0.1):
            yield at_us, {random.pick(("marry", "unlock")): addresses}
        at_us += random.span_us(SECOND, 10 * MINUTE)


def _draw_read(random: RandomSource) -> Data:
    return {"request": random.pick(_READS)}


def _draw_command(random: RandomSource) -> Data:
    """Draw a request that changes the meter, often with a start or an end."""
    kind = random.pick(
        ("connect", "disconnect", "arm", "demand_reset", "demand_reset", "season", "price_signal")
    )
    step: Data = {"request": kind}
    if kind in _RELAY_COMMANDS:
        return step | {"end": random.span(2 * SECOND, 2 * MINUTE)}
    start_us = random.span_us(SECOND, 10 * MINUTE) * random.between(0, 1)
    if start_us:
        step["start"] = f"{start_us // MILLISECOND}ms"
    if random.chance(0.6):
        step["end"] = f"{(start_us + random.span_us(2 * SECOND, 20 * MINUTE)) // MILLISECOND}ms"
    season = random.between(0, 3)
    is_on = random.chance(0.7)
    returns_demands = random.chance(0.5)
    if kind == "season":
        return step | {"season": season}
    if kind == "price_signal":
        return step | {"on": is_on}
    return step | {"return_demands": returns_demands}


def _draw_other_step(random: RandomSource) -> Data:
    """Draw a long fault, something that happens to the meter, or a rare request."""
    choices: tuple[Data, ...] = (
        {"fault": "power_cut", "for": random.span(SECOND, HOUR), "may_miss": True},
        {"fault": "jam", "for": random.span(MINUTE, HOUR), "may_miss": True},
        {"fault": "wrong_password", "for": random.span(MINUTE, HOUR), "may_miss": True},
        {"fault": "meter_swap", "for": random.span(MINUTE, 3 * HOUR), "may_miss": True},
        {"disturb": random.pick(("sag", "swell")), "count": random.between(1, 12)},
        {"shift_clock": random.pick(("", "-")) + random.span(10 * SECOND, 3 * HOUR)},
        {"request": "clear_flags"},
        {
            "request": "firmware",
            "version": f"2.{random.between(0, 9)}",
            "hex": "5a" * random.pick((10, 1000)),
        },
    )
    return random.pick(choices)


def data_orders(
    random: RandomSource, draft: ScenarioDraft, options: SoakOptions
) -> Iterator[tuple[int, Data]]:
    """Draw up to three data orders, each for several endpoints at once."""
    if not draft.has_metering or not draft.addresses:
        return
    for _ in range(random.between(0, 3)):
        order = {key: random.pick(choices) for key, choices in _ORDER_KEYS.items() if random.chance(0.6)}
        at_us = round(random.share() * options.span_us / SECOND) * SECOND
        yield at_us, {"order": order or {"flags": "5m"}, "to": random.some(draft.addresses)}


def bad_data(random: RandomSource, draft: ScenarioDraft, options: SoakOptions) -> Iterator[tuple[int, Data]]:
    """Draw faults that spoil the meters' data. They overlap each other, and whatever else goes on."""
    # With no metering they can only get in the way of programs, so few seeds have them.
    is_wanted = draft.has_metering or (not options.programs and random.chance(0.1))
    if not is_wanted or not draft.addresses:
        return
    at_us = random.span_us(SECOND, 10 * MINUTE)
    while at_us < options.span_us:
        kind = random.pick(_DATA_FAULTS)
        step: Data = {"fault": kind.name, "to": random.some(draft.addresses), "may_miss": True}
        if kind.lasts_us is not None:
            longest_us = min(kind.longest_us or 2 * HOUR, 2 * HOUR)
            step["for"] = random.span(longest_us // 100, longest_us)
        if kind.size is not None:
            step["size"] = random.pick((kind.size.least, kind.size.usual, kind.size.usual, kind.size.most))
        if random.chance(0.2):
            step["after"] = f"packet {random.between(1, 24)}"
        yield at_us, step
        at_us += random.span_us(20 * SECOND, 20 * MINUTE)


WORKLOADS = (("everyday_work", everyday_work), ("data_orders", data_orders), ("bad_data", bad_data))
