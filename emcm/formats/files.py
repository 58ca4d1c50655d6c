"""Reading and writing users' files.

Reading has a size limit, and takes the encodings and line endings that editors save. Writing replaces a file
whole or not at all, and never touches a fleet's state or an input of the running command.
"""

import codecs
import os
import select
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from emcm.formats.values import printable
from emcm.kernel.errors import InputError

MAX_FILE_BYTES = 1 << 20
PIPE_WAIT_S = 3.0

# The files of a fleet's state. They are named again here, since this package may not import their owners.
_DATABASE = "fleet.db"
_DATABASE_FILES = (_DATABASE, f"{_DATABASE}-wal", f"{_DATABASE}-shm", f"{_DATABASE}-journal")
_OTHER_STATE_FILES = ("lock", "fleet.log", "control.sock")
# The device and inode of each file that the running command reads. None outside `protecting_inputs`.
_inputs: ContextVar[set[tuple[int, int]] | None] = ContextVar("inputs", default=None)

# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    """Return the content of a file or a pipe. Raises InputError if it is unreadable or past the limit."""
    if "\0" in str(path):
        raise InputError("can't be a file's name", "remove the NUL character", file=printable(str(path)))
    protect_input(path)
    try:
        # Without O_NONBLOCK, opening a named pipe would wait for a writer for ever.
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as file:
            data = _wait_for_pipe_writer(file.fileno(), path) if path.is_fifo() else b""
            os.set_blocking(file.fileno(), True)
            data += file.read(limit + 1)
    except OSError as error:
        raise InputError(f"can't be read: {error.strerror}", "check the path", file=str(path)) from None
    if len(data) > limit:
        raise InputError(f"is larger than the limit of {limit:,} bytes", "make it smaller", file=str(path))
    return data


def _wait_for_pipe_writer(descriptor: int, path: Path) -> bytes:
    """Refuse a pipe that no program has open for writing. Returns what had to be read to find that out."""
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    if poller.poll(PIPE_WAIT_S * 1000):
        return b""
    try:
        first = os.read(descriptor, 1)
    except BlockingIOError:  # there is a writer, and it is slow
        return b""
    if not first:
        raise InputError("is a pipe that nothing writes to", "name a file", file=str(path))
    return first


def detect_encoding(data: bytes) -> str:
    """Return the encoding that a byte order mark names, or that a zero byte shows. Otherwise UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, a first character that is ASCII has one zero byte.
    if data[:1] == b"\0":
        return "utf-16-be"
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8"


def decode_text(data: bytes, name: str) -> str:
    """Return the text of the file `name`, in the encoding that is detected, with its line endings as LF."""
    encoding = detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        explained = explain_decoding(error, encoding)
        raise explained.at(name, explained.line) from None
    # DOS tools end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def explain_decoding(error: UnicodeDecodeError, encoding: str) -> InputError:
    """Return an error that names the byte which can't be decoded, and its line."""
    line = error.object.count(b"\n", 0, error.start) + 1
    cause = f"byte 0x{error.object[error.start]:02x} is not {encoding.removesuffix('-sig').upper()} text"
    return InputError(cause, "save the file as UTF-8", line=line)


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    return decode_text(read_bytes(path, limit), str(path))


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """Refuse, within this block, to write a file that has been read. Each command runs in one."""
    token = _inputs.set(set())
    try:
        yield
    finally:
        _inputs.reset(token)


def protect_input(path: Path) -> None:
    """Count `path` among the inputs of `protecting_inputs`, even if it is never read."""
    inputs = _inputs.get()
    if inputs is not None and (identity := _file_identity(path)):
        inputs.add(identity)


def _file_identity(path: Path) -> tuple[int, int] | None:
    """Return a plain file's device and inode, which all its links share. None for anything else."""
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    return (found.st_dev, found.st_ino) if stat.S_ISREG(found.st_mode) else None


def check_writable(path: Path) -> None:
    """Refuse an output path before the work that would fill it."""
    # Unlike pathlib's, these tests don't raise on a name that is too long or a folder that is closed.
    target = Path(os.path.realpath(path))
    if os.path.isdir(path):
        raise InputError("is a folder", "name a file", file=str(path))
    if _file_identity(path) in (_inputs.get() or ()):
        raise InputError("is also an input of this command", "write to another file", file=str(path))
    if _is_state_file(target):
        raise InputError("is part of a fleet's state", "write to another file", file=str(path))
    if _is_stream(path):
        must_be_writable = [path]
    elif not os.path.isdir(target.parent):
        raise InputError("can't be written: its folder does not exist", "create the folder", file=str(path))
    elif os.path.exists(target):
        must_be_writable = [target.parent, target]
    else:
        must_be_writable = [target.parent]
    if not all(os.access(each, os.W_OK) for each in must_be_writable):
        raise InputError("can't be written: permission denied", "choose another place", file=str(path))


def _is_state_file(path: Path) -> bool:
    if path.name in _OTHER_STATE_FILES:
        # These names are common, so they count only beside a database.
        return os.path.exists(path.with_name(_DATABASE))
    return path.name in _DATABASE_FILES


def _is_stream(path: Path) -> bool:
    """Whether `path` is a device, a pipe or an open descriptor: written to, but never replaced."""
    name = os.path.abspath(path)
    is_descriptor = name in ("/dev/stdout", "/dev/stderr") or name.startswith(("/dev/fd/", "/proc/self/fd/"))
    return is_descriptor or (os.path.exists(path) and not os.path.isfile(path))


def write_file(path: Path, data: bytes) -> None:
    """Replace a file whole or not at all. Raises InputError."""
    with writing_file(path) as file:
        file.write(data)


@contextmanager
def writing_file(path: Path) -> Iterator[BinaryIO]:
    """Do as `write_file` does, for content that the block writes piece by piece."""
    try:
        with replacing(path) as file:
            yield file
    except OSError as error:
        raise InputError(
            f"can't be written: {error.strerror}", "choose another place", file=str(path)
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` if the block ends without an error. It may raise OSError.

    The new file has the old one's mode and, where we may set it, its owner. A symbolic link stays a link.
    """
    check_writable(path)
    if _is_stream(path):
        # Appending keeps what is already in a file that standard output was sent to.
        with path.open("ab") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name[:40]}.{os.getpid()}.tmp")
    try:
        temporary.unlink(missing_ok=True)
        with temporary.open("xb") as file:
            _copy_permissions(target, file.fileno())
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_permissions(source: Path, descriptor: int) -> None:
    try:
        old = source.stat()
    except FileNotFoundError:
        return
    # Only root may give a file away, and some file systems have no owners or modes.
    with suppress(OSError):
        os.fchown(descriptor, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
    with suppress(PermissionError):
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
