"""Reading and writing users' files, whatever their editor did to them."""

import codecs
import os
from pathlib import Path

from emcm.kernel.errors import InputError

MAX_FILE_BYTES = 1 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"can't be read: {error.strerror}", "check the path", file=str(path)) from None
    if len(data) > limit:
        raise InputError(f"is larger than the limit of {limit:,} bytes", "make it smaller", file=str(path))
    return data


def decode_text(data: bytes, name: str) -> str:
    """UTF-8 or UTF-16, with or without a mark, and with any line endings."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        cause = f"byte 0x{error.object[error.start]:02x} is not {encoding.removesuffix('-sig').upper()} text"
        raise InputError(cause, "save the file as UTF-8", file=name, line=line) from None
    # DOS tools end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    return decode_text(read_bytes(path, limit), str(path))


def check_writable(path: Path) -> None:
    """Refuse an output path before the work that would fill it."""
    # Unlike pathlib's, these tests don't raise on a name that is too long or a folder that is closed.
    if os.path.isdir(path):
        raise InputError("is a folder", "name a file", file=str(path))
    if not os.path.isdir(path.parent):
        raise InputError("can't be written: its folder does not exist", "create the folder", file=str(path))
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise InputError("can't be written: permission denied", "choose another place", file=str(path))


def write_file(path: Path, data: bytes) -> None:
    """Replace a file whole or not at all."""
    check_writable(path)
    try:
        if path.is_symlink() or (path.exists() and not path.is_file()):
            path.write_bytes(data)
            return
        draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
        try:
            draft.write_bytes(data)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"can't be written: {error.strerror}", "choose another place", file=str(path)
        ) from None
