"""Compare a command's output with the way in which a page of the manual quotes it."""

import difflib
import re


def assert_is_quoted(quoted, output):
    """Fail unless the quote is the whole output. A line with only `...` stands for any lines."""
    pattern = "".join(_pattern_of(line) for line in quoted.splitlines())
    difference = difflib.unified_diff(quoted.splitlines(), output.splitlines(), "page", "output", lineterm="")
    assert re.fullmatch(pattern, output), "\n".join(difference)


def _pattern_of(line):
    if line == "...":
        return r"(?:.*\n)*?"
    return re.escape(line) + r"\n"
