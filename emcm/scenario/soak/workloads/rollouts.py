"""Rollouts, with their checks and rollbacks, and faults that are aimed inside their writes.

The other workloads go on meanwhile. Their programs write to ST6 too, and displace a rollout's requests.
"""

from collections.abc import Iterator

from emcm.kernel.clock import MILLISECOND, MINUTE, SECOND
from emcm.scenario.soak.draft import Data, RandomSource, ScenarioDraft
from emcm.scenario.soak.drawing import SoakOptions
from emcm.scenario.soak.mixed_fleet import draw_change

_TimedSteps = Iterator[tuple[int, Data]]

# Where ST6 has CUSTOMER_ID and TARIFF_ID, in a meter whose ids are text.
_CUSTOMER_ID = 120
_TARIFF_ID = 170
_ATTEMPTS = 4  # of a derived program
_CUTS = ("power_cut", "power_cut", "power_cut", "blink", "reset")
_INSIDE_WRITES = (*_CUTS, "dropped_write", "jam", "controller_restart", "meter_swap")
_AT_ANY_TIME = ("power_cut", "jam", "jam", "controller_restart", "controller_restart", "meter_swap")


def own_values(random: RandomSource, draft: ScenarioDraft, options: SoakOptions) -> _TimedSteps:
    """Give each meter of a drawn fleet a customer of its own, and some an old tariff of their own."""
    if options.fleet is not None or not options.has_rollouts(draft.fleet["seed"]):
        return
    for address in draft.addresses:
        step: Data = {"set_table": "ST6", "to": [address]}
        yield 0, step | {"offset": _CUSTOMER_ID, "text": f"C{address}"}
        if random.chance(0.3):
            yield 0, step | {"offset": _TARIFF_ID, "text": f"OLD{random.between(1, 3)}"}


def rollouts(random: RandomSource, draft: ScenarioDraft, options: SoakOptions) -> _TimedSteps:
    """Draw one rollout after another, each with the commands that an operator might give next."""
    addresses = [address for address in draft.addresses if draft.allows_writes([address])]
    if not addresses or not options.has_rollouts(draft.fleet["seed"]):
        return
    at_us = random.span_us(SECOND, MINUTE)
    count = 0
    while count == 0 or at_us < options.span_us:
        count += 1
        chosen = addresses if random.chance(0.6) else random.some(addresses)
        for step in _draw_commands(random, f"r{count}", chosen):
            yield from _draw_faults(random, at_us, chosen, writes="apply" in step or "rollback" in step)
            yield at_us, step | {"may_be_refused": True}
            is_hasty = random.chance(0.2)
            at_us += random.span_us(5 * SECOND, MINUTE) if is_hasty else random.span_us(MINUTE, 8 * MINUTE)
            if at_us >= options.span_us and "plan" not in step and "audit" not in step:
                return


def _draw_commands(random: RandomSource, name: str, addresses: list[int]) -> Iterator[Data]:
    """Draw an apply, with perhaps a plan or an audit before it, and up to five commands after it."""
    change = draw_change(random)
    if random.chance(0.25):
        step: Data = {"plan": change, "to": addresses} if random.chance(0.6) else {"audit": addresses}
        yield step | {"read_timeout": "3m"}

    def draw_apply(name: str) -> Data:
        step = {"apply": change, "as": name, "to": addresses, "skip_blocked": random.chance(0.85)}
        return step | _draw_policy(random)

    step = draw_apply(name)
    yield step
    names = [name]
    for index in range(1, random.between(2, 6)):
        may_be_halted = "gate" in step or "halt_on" in step
        kind = random.pick(("check", "abort", "apply", "rollback", "rollback"))
        if may_be_halted and random.chance(0.7):
            kind = "resume"
        if kind == "apply":
            step = draw_apply(f"{name}.{index}")
        elif kind == "rollback":
            restored = addresses if random.chance(0.8) else random.some(addresses)
            undone = name if random.chance(0.7) else random.pick(names)
            step = {"rollback": restored, "of": undone, "as": f"{name}.{index}"} | _draw_policy(random)
        elif kind == "check":
            step = {"rollout": kind, "of": random.pick(names), "every_meter": random.chance(0.4)}
        else:
            step = {"rollout": kind, "of": names[-1]}
        if "as" in step:
            names.append(step["as"])
        yield step


def _draw_policy(random: RandomSource) -> Data:
    """Draw the keys that say how a rollout or a rollback goes out."""
    policy: Data = {}
    if random.chance(0.4):
        policy["waves"] = random.pick(([0.3, 1], [0.1, 0.6, 1]))
        policy |= random.pick(({}, {"gate": True}, {"halt_on": 0}, {"halt_on": 0.5}))
    if random.chance(0.4):
        policy["wave_timeout"] = random.span(10 * SECOND, 5 * MINUTE)
    if random.chance(0.9):
        policy["read_timeout"] = random.span(MINUTE, 5 * MINUTE)
    if random.chance(0.2):
        policy["start_in"] = random.span(10 * SECOND, 3 * MINUTE)
    elif random.chance(0.2):
        policy["expire_in"] = random.span(20 * SECOND, 10 * MINUTE)
    return policy


def _draw_faults(random: RandomSource, at_us: int, addresses: list[int], *, writes: bool) -> _TimedSteps:
    """Draw the faults that meet one command: inside its writes, if it has any, and at any time."""
    if writes and random.chance(0.75):
        fault = _draw_fault(random, random.pick(_INSIDE_WRITES), addresses)
        first = random.pick((1, 1, 1, 2))
        # A retry repairs one cut. Only a cut in every attempt leaves a meter half programmed.
        is_relentless = fault["fault"] in _CUTS and random.chance(0.5)
        if is_relentless and "for" in fault:
            fault["for"] = random.span(SECOND, 30 * SECOND)
        for write in range(first, first + (_ATTEMPTS if is_relentless else 1)):
            yield at_us, fault | {"after": f"write {write}"}
    for _ in range(random.pick((0, 0, 1, 1, 2))):
        later_us = random.span_us(SECOND, 2 * MINUTE) if random.chance(0.8) else 20 * MILLISECOND
        yield at_us + later_us, _draw_fault(random, random.pick(_AT_ANY_TIME), addresses)


def _draw_fault(random: RandomSource, kind: str, addresses: list[int]) -> Data:
    struck = [random.pick(addresses)] if kind == "meter_swap" else random.some(addresses)
    step: Data = {"fault": kind, "to": struck, "may_miss": True}
    if kind in ("power_cut", "jam", "meter_swap"):
        step["for"] = random.span(SECOND, 10 * MINUTE)
    elif kind == "controller_restart":
        step["for"] = random.span(100 * MILLISECOND, MINUTE)
    return step


WORKLOADS = (("own_values", own_values), ("rollouts", rollouts))
