"""A draft as YAML: the text of its file, and the tree that parsing that text would give.

Parsing takes about as long as playing, so a soak builds the tree directly, and writes the text only for a
replay file. Both come from a *document*: the file's top-level keys, as dicts, lists and scalars. Each of
those keys has a line. So has each key of `fleet` and each item of `steps`, with all that is inside it.
"""

import json
import re
from typing import Any

from emcm.formats.yaml_tree import Place, YamlScalar, YamlTree

_NEEDS_NO_QUOTES = re.compile(r"[\w./+][\w.%/+ -]*(?<! )", re.ASCII)


def text_of(document: dict[str, Any]) -> str:
    lines = []
    for key, value in document.items():
        if isinstance(value, dict):
            lines.append(f"{key}:")
            lines += [f"  {inner_key}: {_on_one_line(item)}" for inner_key, item in value.items()]
        elif isinstance(value, list):
            lines.append(f"{key}:")
            lines += [f"  - {_on_one_line(item)}" for item in value]
        else:
            lines.append(f"{key}: {_on_one_line(value)}")
    return "\n".join([*lines, ""])


def tree_of(document: dict[str, Any], name: str) -> YamlTree:
    """Return what `parse_yaml(text_of(document), name)` would."""
    tree = YamlTree(name, {}, {(): 1})
    line = 0

    def read(value: object, place: Place) -> Any:
        tree.lines[place] = line
        if isinstance(value, dict):
            return {str(key): read(item, (*place, str(key))) for key, item in value.items()}
        if isinstance(value, list):
            return [read(item, (*place, index)) for index, item in enumerate(value)]
        return _scalar(value)

    def read_on_next_line(value: object, place: Place) -> Any:
        nonlocal line
        line += 1
        return read(value, place)

    for key, value in document.items():
        line += 1
        tree.lines[key,] = line
        if isinstance(value, dict):
            tree.data[key] = {inner: read_on_next_line(item, (key, inner)) for inner, item in value.items()}
        elif isinstance(value, list):
            tree.data[key] = [read_on_next_line(item, (key, index)) for index, item in enumerate(value)]
        else:
            tree.data[key] = read(value, (key,))
    return tree


def _on_one_line(value: object) -> str:
    if isinstance(value, dict):
        entries = [f"{_on_one_line(key)}: {_on_one_line(item)}" for key, item in value.items()]
        return "{" + ", ".join(entries) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_on_one_line, value)) + "]"
    if isinstance(value, str) and _NEEDS_NO_QUOTES.fullmatch(value) and value != "null":
        return str(value)
    return json.dumps(value)


def _scalar(value: object) -> YamlScalar:
    """Return a string, a number or a boolean as the parser gives it: as text, with how it was written."""
    source = _on_one_line(value)
    scalar = YamlScalar(value if isinstance(value, str) else source)
    scalar.source = source
    scalar.double_quoted = source.startswith('"')
    scalar.tight_comment = ""
    return scalar
