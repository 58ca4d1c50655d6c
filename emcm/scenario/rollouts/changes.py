"""Reading the target or the program that a step rolls out."""

import json
from datetime import tzinfo
from pathlib import Path
from typing import Any

from emcm.formats.values import quoted
from emcm.formats.yaml_tree import Place, YamlScalar, YamlTree
from emcm.kernel.errors import InputError
from emcm.program.source import check
from emcm.program.source.yaml_form import read_tree
from emcm.rollout.program_change import ProgramChange
from emcm.rollout.request import FileChange, load_change
from emcm.rollout.target import parse_target
from emcm.rollout.target_change import TargetChange


def read_change(tree: YamlTree, folder: Path, zone: tzinfo | None) -> FileChange:
    """Read a target or a program that is inline, or whose path is given. A program is what has `steps`."""
    given = tree.data
    if isinstance(given, str) and given.strip():
        return load_change(folder / given, lambda: zone)
    if not isinstance(given, dict) or not given:
        raise InputError("there is nothing to roll out", "give a target or a program, or the path of one")
    if "steps" not in given:
        return TargetChange(parse_target(_InlineText(tree).text, tree.name, folder))
    program = read_tree(tree, zone)
    check(program)
    return ProgramChange(program)


class _InlineText:
    """Writes an inline target as a file of its own, since a rollout stores its target as text.

    Each value stays on the line that it has in the scenario, so errors and reasons name the right line.
    """

    def __init__(self, tree: YamlTree) -> None:
        self._tree = tree
        self._line = 1
        self.text = self._write(tree.data, ())

    def _write(self, value: Any, place: Place) -> str:
        start = self._go_to_line_of(place)
        if isinstance(value, dict):
            entries = [self._write_entry(key, item, place) for key, item in value.items()]
            return start + "{" + ", ".join(entries) + "}"
        if isinstance(value, list):
            items = [self._write(item, (*place, index)) for index, item in enumerate(value)]
            return start + "[" + ", ".join(items) + "]"
        return start + self._write_scalar(value, place)

    def _write_entry(self, key: str, value: Any, place: Place) -> str:
        start = self._go_to_line_of((*place, key))
        return f"{start}{json.dumps(key)}: {self._write(value, (*place, key))}"

    def _write_scalar(self, value: str | None, place: Place) -> str:
        if value is None:
            return ""
        if not isinstance(value, YamlScalar):
            return json.dumps(value)
        if value.cut_short:
            cause = f"a '#' ends {quoted(value)} and starts a comment"
            raise self._tree.error(place, cause, "put the text in quotes")
        if "\n" in value.source.strip():
            raise self._tree.error(place, "this value has several lines", "keep it on one")
        if value.double_quoted:
            return value.source
        return "'" + value.replace("'", "''") + "'"

    def _go_to_line_of(self, place: Place) -> str:
        breaks = max(0, self._tree.line(place) - self._line)
        self._line += breaks
        return "\n" * breaks
