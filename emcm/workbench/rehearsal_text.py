"""A rehearsal as `fleetctl program rehearse` prints it."""

from emcm.protocols.pb import program_pb2 as pb
from emcm.workbench.power_cuts import Cut
from emcm.workbench.rehearsal import Rehearsal

_MOST_DAMAGE_SHOWN = 5
_NO_RETRY = pb.PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED


def describe_rehearsal(found: Rehearsal, *, list_all: bool = False) -> str:
    """Lead with what the program meant to change, and sum up the rest. `list_all` lists that too."""
    paragraphs = [
        [_describe_outcome(found)],
        *_describe_changes(found),
        _describe_other_changes(found, list_all),
    ]
    cuts = found.cuts or []
    if cuts:
        lines = [line for cut in cuts for line in _describe_cut(cut, list_all)]
        paragraphs.append(["After a power cut that follows", *lines])
    if any(cut.outcome.response.resultCode == _NO_RETRY for cut in cuts):
        paragraphs.append(["An attempt that is cut counts, and the program has no other. Give it retries."])
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def _describe_outcome(found: Rehearsal) -> str:
    outcome = found.outcome
    if outcome.failure:
        return f"{outcome.result}: {outcome.failure}"
    if found.problem:
        return f"{outcome.result}, but {found.problem}"
    return outcome.result


def _describe_changes(found: Rehearsal) -> list[list[str]]:
    """Return a paragraph for the fields that were meant to change, and one for the effects."""
    meant = [f"  {each}" for each in found.meant]
    effects = [f"  {each}" for each in found.effects]
    if meant and effects:
        return [["It changes", *meant], ["It also", *effects]]
    if meant:
        return [["It changes", *meant]]
    if effects:
        return [["It", *effects]]
    return [["It changes nothing."]]


def _describe_other_changes(found: Rehearsal, list_all: bool) -> list[str]:
    meant = {each.place for each in found.meant}
    others = [each for each in found.changes if each.place not in meant]
    if not others:
        return []
    if list_all:
        return ["These fields change with that", *(f"  {each}" for each in others)]
    fields = "1 field that changes" if len(others) == 1 else f"{len(others):,} fields that change"
    return [f"--all lists the {fields} with that."]


def _describe_cut(cut: Cut, list_all: bool) -> list[str]:
    """Give a cut's verdict, and then its damage: in words where an effect sums it up, or else by field."""
    verdict = "repaired" if cut.repaired else f"NOT repaired ({cut.outcome.result})"
    details = [f"it {effect.phrase}" for effect in cut.effects if effect.explains]
    summed_up = {each.place for effect in cut.effects for each in effect.explains}
    damage = cut.damage if list_all else [each for each in cut.damage if each.place not in summed_up]
    shown = damage if list_all else damage[:_MOST_DAMAGE_SHOWN]
    details += [f"{each.place} is {each.texts[1]}, not {each.texts[0]}" for each in shown]
    if len(damage) > len(shown):
        details.append(f"and {len(damage) - len(shown):,} more")
    return [f"{cut.index:>3}. {cut.operation}: {verdict}", *(f"       {line}" for line in details)]
