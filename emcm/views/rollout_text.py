"""Audits, plans and rollouts as text for the terminal. Each is about a screenful, unless all is asked for."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import ceil
from typing import TYPE_CHECKING

from emcm.formats.values import format_duration
from emcm.kernel.clock import SECOND
from emcm.views.text import as_sentence, counted, format_rough_duration

if TYPE_CHECKING:
    from emcm.rollout.reports import (
        Attention,
        AuditReport,
        PlannedVariant,
        PlanReport,
        RolloutReport,
        VariantReport,
    )

_MOST_VARIANTS = 10
_MOST_CHANGES = 14
_MOST_DIFFERENCES = 6
_MOST_REASONS = 6
_MOST_ENDPOINTS = 3
_COUNT_WIDTH = 9
_INDENT = " " * (_COUNT_WIDTH + 2)


def verdict_in_words(verdict: str) -> str:
    return verdict.replace("_", " ")


def counts_in_words(counts: Mapping[str, int]) -> str:
    """Write verdicts with their counts, like `58 done, 1 partial`."""
    return ", ".join(f"{count:,} {verdict_in_words(verdict)}" for verdict, count in counts.items() if count)


def name_variant(variant: "VariantReport") -> str:
    """Say which meters a variant is, like `kV2, firmware 4.0`."""
    order = ", big-endian" if variant["byte_order"] == "big" else ""
    return f"{variant['model']}, firmware {variant['firmware']}{order}"


def name_rollout(report: "RolloutReport") -> str:
    """Say which rollout it is, like `Rollout 2 (rollback of 1, rate.yaml)`."""
    undoes = f"rollback of {report['rollback_of']}, " if "rollback_of" in report else ""
    return f"Rollout {report['rollout']} ({undoes}{report['file']})"


def count_changes(variants: Iterable["PlannedVariant"], key: str = "summary") -> list[tuple[str, int]]:
    """Return each line of the variants' `summary` or `effects`, with how many meters it is true of."""
    counts: Counter[str] = Counter()
    for variant in variants:
        if variant.get("verdict") == "to_change":
            for line in variant["summary"] if key == "summary" else variant["effects"]:
                counts[line] += variant["count"]
    # Lines on one subject stand together.
    subjects = list(dict.fromkeys(map(_subject_of, counts)))
    rank = {subject: position for position, subject in enumerate(subjects)}
    return sorted(counts.items(), key=lambda item: rank[_subject_of(item[0])])


def _subject_of(line: str) -> str:
    return line.partition(": ")[0]


def describe_audit(report: "AuditReport", *, in_full: bool = False) -> str:
    variants = report["variants"]
    read = report["endpoints"] - len(report["unread"])
    lines = [f"Audit of {counted(report['endpoints'], 'endpoint')}: {counted(len(variants), 'variant')}"]
    if report["unread"]:
        lines[0] += f", {len(report['unread']):,} unread"
    lines += _note(report)
    # Those that differ must not be the ones that are left out.
    in_order = sorted(variants, key=lambda variant: not (variant["differences"] or "reason" in variant))
    shown = variants if in_full or len(variants) <= _MOST_VARIANTS else in_order[:_MOST_VARIANTS]
    for variant in shown:
        heading = f"variant {variant['variant']}: {name_variant(variant)}"
        if "compared_with" in variant:
            heading += f", compared with variant {variant['compared_with']}"
        lines += ["", _counted_line(variant["count"], heading)]
        if "reason" in variant:
            lines.append(f"{_INDENT}{verdict_in_words(variant['verdict'])}: {variant['reason']}")
        problems = [f"{_INDENT}makes no sense: {problem}" for problem in variant.get("problems", ())]
        lines += _first(problems, _MOST_DIFFERENCES, "problem", in_full)
        if "group" in variant:
            lines.append(f"{_INDENT}saved as the group {variant['group']}")
        if "refused" in variant:
            lines.append(
                f"{_INDENT}not compared, as it is refused or too long: {', '.join(variant['refused'])}"
            )
        differences = [f"{_INDENT}{line}" for line in variant["summary"]]
        lines += _first(differences, _MOST_DIFFERENCES, "difference", in_full)
        if differences:
            lines.append(f"{_INDENT}on {_list_ids(variant['endpoints'])}")
    if len(shown) < len(variants):
        lines += ["", _more(len(variants) - len(shown), "variant")]
    lines += _attention(report["attention"], in_full)
    if read and not any(
        variant["differences"] or variant.get("verdict") == "blocked" for variant in variants
    ):
        is_whole = not (report["unread"] or "note" in report or any("refused" in each for each in variants))
        lines += ["", "Nothing differs." if is_whole else "Nothing differs in what could be read."]
    return "\n".join(lines)


def describe_plan(report: "PlanReport", *, in_full: bool = False) -> str:
    meters = report["meters"]
    lines = [
        f"Plan for {report['file']} on {counted(report['endpoints'], 'endpoint')}: {counts_in_words(meters)}"
    ]
    lines += _note(report)
    lines += _variants(report["variants"], in_full)
    lines += _changes(report["variants"], in_full)
    lines += _effects(report["variants"])
    lines += _attention(report["attention"], in_full)
    lines.append("")
    if meters["blocked"]:
        lines.append(
            "`apply` will change nothing while a variant is blocked, unless you give --skip-blocked."
        )
    if meters["to_change"]:
        duration = _about(report["radio_seconds"])
        lines.append("Each program was rehearsed on a clone, with a power cut after each operation.")
        lines.append(f"In one wave, `apply` will take about {duration} on the radio.")
    lines.append("This plan has written to no meter.")
    return "\n".join(lines)


def describe_rollout(report: "RolloutReport", *, in_full: bool = False, flags: str | None = "") -> str:
    """`flags` is what a later command needs to reach the same fleet, or None if its state was temporary."""
    total = report["endpoints"]
    duration = format_rough_duration(round(report["fleet_seconds"] * SECOND))
    lines = [
        f"{name_rollout(report)}: {state_in_words(report)}",
        f"{counted(total, 'endpoint')}, {duration} of fleet time",
    ]
    lines += _note(report)
    if "start" in report and report["state"] == "running":
        lines.append(f"No meter is written before {report['start']}.")
    for number in report.get("rolled_back_by", ()):
        lines.append(f"Rollout {number} is a rollback of it, so these verdicts may no longer hold.")
    lines.append("")
    for verdict, count in report["meters"].items():
        if count:
            lines.append(_counted_line(count, f"{count / total:>6.1%}  {verdict_in_words(verdict)}"))
    if report["state"] == "running" and report["pending"]:
        lines.append(f"{_INDENT}The verdict on {counted(report['pending'], 'meter')} may still change.")
    lines += _variants(report["variants"], in_full)
    if len(report["waves"]) > 1:
        lines += ["", "Waves"]
        for wave in report["waves"]:
            state = counts_in_words(wave["meters"]) if wave["sent"] else "not sent"
            lines.append(_counted_line(wave["count"], f"wave {wave['wave']}: {state}"))
    if in_full:
        lines += _changes(report["variants"], in_full)
    if in_full or "rollback_of" in report:  # no plan has told of a rollback's effects
        lines += _effects(report["variants"])
    lines += _attention(report["attention"], in_full)
    if report["cannot_undo"]:
        heading = "Not undone" if "rollback_of" in report else "A rollback can't undo"
        lines += ["", heading, *(f"{_INDENT}{step}" for step in report["cannot_undo"])]
    if advice := list(_advise(report, flags)):
        lines += ["", *advice]
    return "\n".join(lines)


def state_in_words(report: "RolloutReport") -> str:
    """A rollout is done when it has ended, so say beside that if some of its meters are not."""
    count = sum(group["count"] for group in report["attention"])
    if report["state"] != "done" or not count:
        return report["state"]
    return f"done, but {counted(count, 'meter')} {'needs' if count == 1 else 'need'} attention"


def _advise(report: "RolloutReport", flags: str | None) -> Iterator[str]:
    """Yield what the user can do next."""
    number = report["rollout"]
    meters = report["meters"]
    if report["state"] == "blocked":
        yield "Nothing was written. Remove the cause, or give --skip-blocked to change the other meters."
    elif flags is None or report["state"] == "running":
        return
    elif report["state"] == "halted":
        yield f"Send the next wave with: fleetctl rollout resume {number}{flags}"
        yield f"Or go back with: fleetctl rollout rollback {number}{flags}"
    elif (meters["partial"] or meters["untouched"]) and "rolled_back_by" not in report:
        again = "roll back" if "rollback_of" in report else "apply the file"
        yield f"Remove the cause, and {again} again. That writes only what is missing."
    attention = {group["verdict"] for group in report["attention"]}
    if "done" in attention:
        yield "No later apply writes to a meter that is done. Send it the missing steps as a campaign."
    if "left_alone" in attention:
        yield "Roll back the rollout that left meters half programmed, and then apply the file again."
    if meters["unknown"] and flags is not None:
        yield f"Read those that are unknown again with: fleetctl rollout check {number}{flags}"


def _variants(variants: Sequence["PlannedVariant"], in_full: bool) -> list[str]:
    """Return a line for each variant, with its verdict or its meters' verdicts."""
    lines = []
    in_order = sorted(variants, key=lambda variant: variant.get("verdict") != "blocked")
    shown = variants if in_full or len(variants) <= _MOST_VARIANTS else in_order[:_MOST_VARIANTS]
    for variant in shown:
        verdict = verdict_in_words(variant.get("verdict", ""))
        if "meters" in variant:
            verdict = counts_in_words(variant["meters"])
        lines.append(
            _counted_line(
                variant["count"], f"variant {variant['variant']}: {name_variant(variant)}: {verdict}"
            )
        )
        is_explained_below = "meters" in variant and variant.get("verdict") == "blocked"
        if "reason" in variant and not is_explained_below:
            lines.append(f"{_INDENT}  {variant['reason']}")
    if len(shown) < len(variants):
        lines.append(_more(len(variants) - len(shown), "variant"))
    return ["", "Variants", *lines] if lines else []


def _changes(variants: Sequence["PlannedVariant"], in_full: bool) -> list[str]:
    """Return what changes on how many meters."""
    changes = count_changes(variants)
    shown = changes if in_full else changes[:_MOST_CHANGES]
    changing = [variant for variant in variants if variant.get("verdict") == "to_change"]
    lines = ["", "Changes, by meters"] if changes else []
    for change, count in shown:
        # A line that is true of few variants shows which of them have settings of their own.
        numbers = [variant["variant"] for variant in changing if change in variant["summary"]]
        is_exception = len(numbers) == 1 and len(changing) > 1
        new, _, old = change.partition(" (was ")
        lines.append(_counted_line(count, f"{new}  [only variant {numbers[0]}]" if is_exception else new))
        if old:
            lines.append(_counted_line(None, f"  was {old.removesuffix(')')}"))
    if len(shown) < len(changes):
        lines.append(_more(len(changes) - len(shown), "change"))
    return lines


def _effects(variants: Sequence["PlannedVariant"]) -> list[str]:
    """Return what else follows, on how many meters. No effect is ever left out."""
    lines = [_counted_line(count, effect) for effect, count in count_changes(variants, "effects")]
    return ["", "It also", *lines] if lines else []


def _attention(groups: Sequence["Attention"], in_full: bool) -> list[str]:
    lines = []
    for group in groups if in_full else groups[:_MOST_REASONS]:
        lines.append(
            _counted_line(group["count"], f"{verdict_in_words(group['verdict'])}: {group['reason']}")
        )
        lines.append(
            f"{_INDENT}  on {', '.join(group['endpoints']) if in_full else _list_ids(group['endpoints'])}"
        )
    if not in_full and len(groups) > _MOST_REASONS:
        lines.append(_more(len(groups) - _MOST_REASONS, "reason"))
    return ["", "Needs attention", *lines] if lines else []


def _about(seconds: int) -> str:
    """Round an estimate up: to ten seconds, to a minute, or to ten minutes."""
    unit_s = 10
    if seconds > 60:
        unit_s = 60 if seconds <= 3600 else 600
    return format_duration(max(1, ceil(seconds / unit_s)) * unit_s * SECOND)


def _note(report: "AuditReport | PlanReport | RolloutReport") -> list[str]:
    return [as_sentence(report["note"])] if "note" in report else []


def _first(lines: list[str], most: int, noun: str, in_full: bool) -> list[str]:
    if in_full or len(lines) <= most:
        return lines
    return [*lines[:most], _more(len(lines) - most, noun)]


def _more(count: int, noun: str) -> str:
    return f"{_INDENT}and {counted(count, f'more {noun}')}, which --all lists"


def _counted_line(count: int | None, text: str) -> str:
    number = "" if count is None else f"{count:,}"
    return f"{number:>{_COUNT_WIDTH}}  {text}".replace("\n", "\\n")


def _list_ids(ids: Sequence[str]) -> str:
    return ", ".join(ids[:_MOST_ENDPOINTS]) + (", ..." if len(ids) > _MOST_ENDPOINTS else "")
