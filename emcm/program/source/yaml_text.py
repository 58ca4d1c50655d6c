"""The bytes that a YAML `text:` stands for. Whatever could be read in two ways is refused."""

import re

from emcm.formats.values import quoted
from emcm.formats.yaml_tree import YamlScalar
from emcm.kernel.errors import InputError

_ESCAPE = re.compile(r"\\(x..|0[0-9]|.)")
_HIGH_BYTE = re.compile(r"x[89a-fA-F].")


def parse_text(text: YamlScalar) -> bytes:
    """Return the bytes of a `text:` value, which is ASCII with escapes for other bytes. Raises InputError."""
    if "\n" in text.source:
        raise InputError(
            "YAML adds spaces or line breaks to text of several lines", "keep it on one, or use hex"
        )
    if text.cut_short:
        raise InputError(f"a '#' ends {quoted(text)} and starts a comment", "put the text in double quotes")
    if "\\" in text and not text.double_quoted:
        raise InputError("escapes work only in double quotes", r'write it like "A\0", and a backslash as \\')
    escapes = _ESCAPE.findall(text.source)
    if any(escape.isdigit() and len(escape) > 1 for escape in escapes):
        raise InputError(r"\0 before a digit looks like octal, which YAML lacks", r"write a byte like \x00")
    # Each character outside ASCII has to come from an escape of one byte, and not from one like \u00e9.
    high_byte_escapes = sum(bool(_HIGH_BYTE.match(escape)) for escape in escapes)
    non_ascii_characters = sum(not character.isascii() for character in text)
    if not text.source.isascii() or non_ascii_characters != high_byte_escapes:
        raise InputError(f"{quoted(text)} is not ASCII", r'write each other byte like "\xe9", or use hex')
    return text.encode("latin-1")


def reads_as_text(data: bytes) -> bool:
    """Whether data is best shown as text: two or more printable characters, perhaps padded with NULs."""
    return re.fullmatch(rb"[ -~]{2,}\0*", data) is not None


def format_text(data: bytes) -> str:
    """Write data that `reads_as_text` as a YAML string in double quotes."""
    escaped = data.decode().replace("\\", "\\\\").replace('"', r"\"").replace("\0", r"\0")
    return f'"{escaped}"'
