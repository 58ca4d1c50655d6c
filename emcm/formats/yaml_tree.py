"""YAML as a tree of dicts, lists and the text that was typed, with the line of every part.

Nothing is guessed from a scalar's looks, so `0102`, `NO` and `1.10` reach their readers intact.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.reader import ReaderError

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError

MAX_DEPTH = 32
MAX_VALUES = 100_000
MAX_CHARACTERS = 8 << 20

# The keys and list positions that lead to a value.
Place = tuple[str | int, ...]

# A comment with no space after its #.
_TIGHT_COMMENT = re.compile(r"[ \t]+(#\S.{0,80})")
_NO_BREAK_SPACE = re.compile(r"[ -]*(\w+:)?\xa0")
_SECRET_KEY = re.compile(r"(?<![a-z])(pass(word|wd)?|pwd|psk|secret|token)(?![a-z])", re.IGNORECASE)


def names_a_secret(key: object) -> bool:
    """Whether a password may have been typed as this key's value. No error may then repeat the value."""
    return isinstance(key, str) and bool(_SECRET_KEY.search(key))


class YamlScalar(str):
    """A scalar's text, with how it was typed. A reader that turns text into exact bytes needs that."""

    source: str  # with its quotes and escapes
    double_quoted: bool
    tight_comment: str  # a comment that looks like more of the value, as in `Unit #4`; or empty

    @property
    def cut_short(self) -> bool:
        """Whether YAML may have taken the end of the value for a comment."""
        return bool(self.tight_comment)


def refuse_lost_number(text: str) -> None:
    """Refuse an unquoted name like `Feeder #1`, of which YAML keeps only `Feeder`."""
    number = text.tight_comment.strip() if isinstance(text, YamlScalar) else ""
    if re.fullmatch(r"#[0-9]\w*", number):
        cause = f"YAML takes {quoted(number)} for a comment, and leaves it out of the text"
        raise InputError(cause, "quote the whole text, or put a space after the #")


@dataclass
class YamlTree:
    """A parsed file: its name, its data, and the line of each place in the data."""

    name: str
    data: Any = None
    lines: dict[Place, int] = field(default_factory=dict)
    # For each depth that `part` was asked about: the lines inside each value at that depth.
    _parts: dict[int, dict[Place, dict[Place, int]]] = field(default_factory=dict, repr=False, compare=False)

    def line(self, place: Place) -> int:
        """Return the line of `place`, or of the nearest thing that holds it."""
        while place and place not in self.lines:
            place = place[:-1]
        return self.lines.get(place, 1)

    def part(self, place: Place, data: Any) -> "YamlTree":
        """Return `data`, found at `place`, as a tree of its own with the same lines."""
        depth = len(place)
        if depth not in self._parts:
            parts = self._parts[depth] = {}
            for inner, line in self.lines.items():
                parts.setdefault(inner[:depth], {})[inner[depth:]] = line
        return YamlTree(self.name, data, {(): self.line(place), **self._parts[depth].get(place, {})})

    def error(self, place: Place, cause: str, fix: str) -> InputError:
        """Return an error that names the file, and the line of `place`."""
        return InputError(cause, fix, file=self.name, line=self.line(place))


def parse_yaml(text: str, name: str, most_values: int = MAX_VALUES) -> YamlTree:
    """Parse the text of the file `name`. An empty file has None for its data. Raises InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return _TreeBuilder(text, name, most_values).build()
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError("holds a control character", "remove it", file=name, line=line) from None
    except MarkedYAMLError as error:
        raise _syntax_error(error, text, name) from None
    except InputError:
        raise
    except (YAMLError, AssertionError, OverflowError, ValueError) as error:
        raise InputError(f"is not valid YAML: {error}", "check its syntax", file=name, line=1) from None


def _syntax_error(error: MarkedYAMLError, text: str, name: str) -> InputError:
    """Turn the parser's error into one that names the line to correct, and the likely cause."""
    # A quote or a key that never ends is wrong where it starts, and not where the parser gave up.
    is_unfinished = error.context_mark and re.search("quoted|simple key", error.context or "")
    mark = error.context_mark if is_unfinished else error.problem_mark
    line = mark.line + 1
    lines = text.split("\n")
    line_text = lines[line - 1] if line <= len(lines) else ""
    # The parser's own words may quote a piece of the line.
    cause = "is not valid YAML" if names_a_secret(line_text) else f"is not valid YAML: {error.problem}"
    if "\t" in line_text:
        return InputError(cause, "use spaces, not tabs", file=name, line=line)
    # A no-break space looks like a space but is none, and the parser stumbles on it only later.
    for number, earlier_text in enumerate(lines[:line], 1):
        if _NO_BREAK_SPACE.match(earlier_text):
            return InputError("holds a no-break space", "type an ordinary one", file=name, line=number)
    return InputError(cause, "check the indentation, colons, brackets and quotes", file=name, line=line)


class _Anchor(NamedTuple):
    """A value that aliases may name, and what it counts towards the limits."""

    value: Any
    values: int
    characters: int


class _TreeBuilder:
    """Builds a tree from the parser's events, within the limits on depth and size.

    An alias counts as much as the value that it stands for, so a small file can't expand into a huge tree.
    """

    def __init__(self, text: str, name: str, most_values: int) -> None:
        self._text = text
        self._most_values = most_values
        self._tree = YamlTree(name)
        self._stream: Iterator[Any] = YAML(typ="safe", pure=True).parse(text)
        self._anchors: dict[str, _Anchor] = {}
        self._values = 0
        self._characters = 0

    def build(self) -> YamlTree:
        for event in self._stream:
            if isinstance(event, events.DocumentStartEvent):
                first = next(self._stream)
                if isinstance(first, events.ScalarEvent) and not first.value:
                    continue
                if self._tree.data is not None:
                    raise self._error(event, "holds a second YAML document", "keep one to a file")
                self._tree.data = self._read_value(first, ())
        return self._tree

    def _read_value(self, event: Any, place: Place) -> Any:
        """Read the value that starts with `event`. A scalar that is blank and not quoted is None."""
        self._tree.lines.setdefault(place, event.start_mark.line + 1)
        if len(place) > MAX_DEPTH:
            raise self._error(event, f"is nested more than {MAX_DEPTH} deep", "flatten it")
        if isinstance(event, events.AliasEvent):
            return self._read_alias(event, place)
        if event.tag not in (None, "!", "tag:yaml.org,2002:str", "tag:yaml.org,2002:int"):
            shown = "the value" if any(map(names_a_secret, place)) else quoted(str(event.tag))
            raise self._error(event, f"{shown} is a YAML tag", "remove it, or quote the value")
        values_before = self._values
        characters_before = self._characters
        value: Any
        if isinstance(event, events.ScalarEvent):
            value = self._read_scalar(event) if event.value or event.style else None
            self._count_towards_limits(event, 1, len(event.value))
        else:
            self._count_towards_limits(event, 1, 0)
            value = (
                self._read_list(place)
                if isinstance(event, events.SequenceStartEvent)
                else self._read_dict(place)
            )
        if event.anchor:
            self._anchors[event.anchor] = _Anchor(
                value, self._values - values_before, self._characters - characters_before
            )
        return value

    def _read_scalar(self, event: Any) -> YamlScalar:
        scalar = YamlScalar(self._whole_characters(event))
        scalar.source = self._text[event.start_mark.index : event.end_mark.index]
        scalar.double_quoted = event.style == '"'
        comment = None if event.style else _TIGHT_COMMENT.match(self._text, event.end_mark.index)
        scalar.tight_comment = comment[1] if comment else ""
        return scalar

    def _whole_characters(self, event: Any) -> str:
        r"""Return a scalar's text. JSON writes an emoji as two escapes, `\ud83d\ude00`, which are joined."""
        text: str = event.value
        if text.isascii():
            return text
        try:
            return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le")
        except UnicodeDecodeError:
            cause = r"holds half of a character: an escape from \ud800 to \udfff without its partner"
            raise self._error(event, cause, "type the character itself") from None

    def _read_alias(self, event: Any, place: Place) -> Any:
        if event.anchor not in self._anchors:
            shown = "the value after *" if any(map(names_a_secret, place)) else f"*{event.anchor[:60]}"
            raise self._error(event, f"{shown} names no earlier anchor", "define it, or quote the value")
        value, values, characters = self._anchors[event.anchor]
        self._count_towards_limits(event, values, characters)
        return value

    def _read_list(self, place: Place) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self._stream), events.SequenceEndEvent):
            items.append(self._read_value(event, (*place, len(items))))
        return items

    def _read_dict(self, place: Place) -> dict[str, Any]:
        """Read a mapping. Its own keys win over those merged with `<<`, and an earlier merge over a later."""
        entries: dict[str, Any] = {}
        while not isinstance(event := next(self._stream), events.MappingEndEvent):
            if not isinstance(event, events.ScalarEvent):
                raise self._error(event, "a key must be plain text", "quote it")
            key = self._whole_characters(event)
            if key in entries:
                first = self._tree.line((*place, key))
                raise self._error(event, f"duplicate key {quoted(key)} (first on line {first})", "keep one")
            self._tree.lines[*place, key] = event.start_mark.line + 1
            entries[key] = self._read_value(next(self._stream), (*place, key))
        merged = entries.pop("<<", [])
        if not isinstance(merged, list):
            merged = [merged]
        inherited: dict[str, Any] = {}
        for defaults in reversed(merged):
            if not isinstance(defaults, dict):
                raise self._tree.error((*place, "<<"), "<< merges only mappings", "give it an alias of one")
            inherited.update(defaults)
        return inherited | entries

    def _count_towards_limits(self, event: Any, values: int, characters: int) -> None:
        self._values += values
        self._characters += characters
        if self._values > self._most_values or self._characters > MAX_CHARACTERS:
            cause = f"expands past the limit of {self._most_values:,} values or {MAX_CHARACTERS:,} characters"
            raise self._error(event, cause, "use fewer values or aliases")

    def _error(self, event: Any, cause: str, fix: str) -> InputError:
        return InputError(cause, fix, file=self._tree.name, line=event.start_mark.line + 1)
