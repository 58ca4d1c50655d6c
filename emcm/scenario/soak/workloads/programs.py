"""Campaigns, with the aborts, flushes and faults that meet them."""

from collections.abc import Iterator

from emcm.fleet.faults.kinds import DATA, DEVICE, G3, KINDS, POINTS
from emcm.formats.values import format_duration
from emcm.kernel.clock import MILLISECOND, MINUTE, SECOND
from emcm.program.plan import plan_request
from emcm.program.steps import changing_steps
from emcm.scenario.soak.draft import Data, RandomSource, ScenarioDraft
from emcm.scenario.soak.drawing import SoakOptions
from emcm.scenario.soak.own_inputs import OwnProgram

_MEAN_GAP_US = 4 * MINUTE
# Every shipped profile has a writable ST6 of this size.
_ST6_SIZE = 230
_READ_TABLES = ("ST0", "ST1", "ST6", "ST6", "MT2000")
# SP21's parameters for level 0 at control point 0, as `generic`, `i210` and `sgm3000` lay them out.
_OPEN_THE_RELAY = ("0001000000000000", "0001", "0001000000")
_TRIGGERS = (("fragment", 1, 4), ("status", 1, 2), ("packet", 1, 12), ("ack", 1, 12), ("operation", 0, 4))
# Those of C12.22 alone, and those in a meter's data, have workloads of their own.
_ANSI = [name for name, kind in KINDS.items() if kind.where not in (G3, DATA) and "c1218" in kind.protocols]
# Resets find the most, so they are drawn more often.
_FAULTS = (*_ANSI, *["reset", "blink", "lost_ack", "reorder"] * 2)
# The faults that cut a program short, or make it miss a write.
_INTERRUPTIONS = ("power_cut", "blink", "reset", "meter_reset", "unplug", "dropped_write")
# Generous for the packets that open a session, and few for the bytes in a packet.
_OPENING_PACKETS = 10
_PACKET_BYTES = 50


def campaigns(random: RandomSource, draft: ScenarioDraft, options: SoakOptions) -> Iterator[tuple[int, Data]]:
    """Draw campaigns, each with up to four faults, and sometimes an abort or a flush."""
    if not draft.addresses:
        return
    at_us = 2 * SECOND
    count = 0
    while count == 0 or at_us < options.span_us:
        count += 1
        name = f"c{count}"
        addresses = random.some(draft.addresses)
        for _ in range(random.between(0, 4)):
            fault = _draw_fault(random, random.some(addresses))
            starts_at_once = "after" in fault or random.chance(0.5)
            later_us = 0 if starts_at_once else random.span_us(10 * MILLISECOND, MINUTE)
            fitting = draft.with_protocol(KINDS[fault["fault"]].protocols)
            if struck := [address for address in fault["to"] if address in fitting]:
                yield at_us + later_us, fault | {"to": struck}
        own = random.pick(options.programs) if options.programs else None
        if own is not None and random.chance(0.7):
            yield at_us, _draw_interruption(random, own, random.some(addresses))
        send = _draw_send(random, own, may_write=draft.allows_writes(addresses))
        yield at_us, send | {"as": name, "to": addresses}
        if random.chance(0.4):
            later_us = random.span_us(10 * MILLISECOND, MINUTE)
            yield at_us + later_us, {random.pick(("abort", "flush")): random.some(addresses), "of": name}
        if random.chance(0.3):
            yield at_us + random.span_us(SECOND, 10 * MINUTE), {"unlock": addresses}
        at_us += random.span_us(SECOND, 5 * _MEAN_GAP_US)


def relay_programs(
    random: RandomSource, draft: ScenarioDraft, options: SoakOptions
) -> Iterator[tuple[int, Data]]:
    """Now and then, draw a program that opens a stuck relay. With metering, the relay commands do that."""
    if draft.has_metering or options.programs or not draft.addresses or not random.chance(0.2):
        return
    at_us = random.span_us(SECOND, options.span_us)
    addresses = random.some(draft.addresses)
    if draft.allows_writes(addresses):
        program = {"steps": [{"call": "SP21", "hex": random.pick(_OPEN_THE_RELAY)}]}
        yield at_us, {"fault": "stuck_relay", "to": addresses, "may_miss": True}
        yield at_us, {"send": program, "to": addresses, "on_busy": "skip"}


def doubled_datagrams(
    random: RandomSource, draft: ScenarioDraft, options: SoakOptions
) -> Iterator[tuple[int, Data]]:
    """Have datagrams arrive twice at some C12.22 meters, from start to end."""
    if addresses := draft.with_protocol(KINDS["doubled"].protocols):
        lasts = format_duration(options.span_us)
        yield 0, {"fault": "doubled", "to": random.some(addresses), "for": lasts, "may_miss": True}


def _draw_send(random: RandomSource, own: OwnProgram | None, *, may_write: bool) -> Data:
    """Draw a `send` step, with the user's own program or else a drawn one."""
    step: Data = dict(own.send_keys) if own else {"send": _draw_program(random, may_write=may_write)}
    step["on_busy"] = random.pick(("skip", "replace", "replace"))
    if own is None and random.chance(0.3):
        step["repeat"] = random.between(2, 8)
    if random.chance(0.4):
        step["start_in"] = random.span(SECOND, 10 * MINUTE)
    if random.chance(0.2):
        step["expire_in"] = random.span(SECOND, 10 * MINUTE)
    if random.chance(0.03):
        step["corrupt"] = random.pick(("payload", "header"))
    if random.chance(0.15):
        step["waves"] = [0.3, 1]
        if random.chance(0.5):
            step["halt_on"] = 0
    return step


def _draw_program(random: RandomSource, *, may_write: bool) -> Data:
    steps: list[Data | str] = []
    if random.chance(0.5):
        steps.append({"require": "ST1", "offset": 0, "hex": "454d434d", "not": random.chance(0.3)})
    for _ in range(random.between(1, 5)):
        steps += _draw_operations(random) if may_write else [{"read": random.pick(_READ_TABLES)}]
    program: Data = {"retries": random.pick((0, 1, 3)), "retry_delay": random.pick(("1s", "15s", "2m"))}
    if random.chance(0.3):
        program["corr_id"] = 7
    return program | {"verbosity": random.pick(("min", "failure_details", "max")), "steps": steps}


def _draw_operations(random: RandomSource) -> list[Data | str]:
    """Draw one or two steps of a program."""
    size = random.pick((1, 6, 40, 120))
    place: Data = {"offset": random.between(0, _ST6_SIZE - size)}
    data = bytes(random.between(0, 255) for _ in range(size)).hex()
    write = {"write": "ST6", **place, "hex": data}
    choices: tuple[list[Data | str], ...] = (
        [write],
        [write, {"verify": "ST6", **place, "hex": data}],
        [write | {"stamp": {"offset": 0, "length": 1}}],
        [{"set_bits": "ST6", **place, "mask": 0x3C, "value": random.between(0, 15) << 2}],
        [{"read": random.pick(_READ_TABLES)}],
        [{"wait": random.span(100 * MILLISECOND, 20 * SECOND)}],
        ["set_time" if random.chance(0.5) else {"call": "SP7"}],
    )
    return random.pick(choices)


def _draw_fault(random: RandomSource, addresses: list[int]) -> Data:
    kind = KINDS[random.pick(_FAULTS)]
    step: Data = {"fault": kind.name, "to": addresses, "may_miss": True}
    if kind.lasts_us is not None and kind.name not in ("reset", "blink"):
        step["for"] = random.span(100 * MILLISECOND, 10 * MINUTE)
    if kind.point is not None:
        step["point"] = random.pick(POINTS)
    if random.chance(0.6 if kind.where == DEVICE else 0.2):
        event, low, high = random.pick(_TRIGGERS)
        step["after"] = f"{event} {random.between(low, high)}"
    elif random.chance(0.3):
        step |= {"every": random.span(SECOND, MINUTE), "times": random.between(2, 6), "chance": 0.5}
    return step


def _draw_interruption(random: RandomSource, own: OwnProgram, addresses: list[int]) -> Data:
    """Draw a fault that strikes inside the user's program, most often just after it has changed the meter."""
    steps = plan_request(own.source.payload).steps
    changes = [index for index, _ in changing_steps(steps)]
    step: Data = {"fault": random.pick(_INTERRUPTIONS), "to": addresses, "may_miss": True}
    if step["fault"] in ("power_cut", "unplug"):
        step["for"] = random.span(SECOND, 2 * MINUTE)
    if changes and random.chance(0.7):
        return step | {"after": f"operation {random.pick(changes)}"}
    # This can also fall between the parts of a long write, or between a call and its result.
    packets = _OPENING_PACKETS + len(steps) + len(own.source.payload) // _PACKET_BYTES
    return step | {"after": f"packet {random.between(1, packets)}"}


WORKLOADS = (
    ("campaigns", campaigns),
    ("relay_programs", relay_programs),
    ("doubled_datagrams", doubled_datagrams),
)
