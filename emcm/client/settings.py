"""The settings of a session with one meter, and reading them from options, variables and files."""

import os
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

from emcm.client.passwords import PasswordGuard
from emcm.formats.files import read_text
from emcm.formats.values import parse_duration, parse_hex, parse_int, quoted
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.protocols.c1218.c1221 import KEY_SIZE, make_timing
from emcm.protocols.c1218.packet import LinkTiming
from emcm.protocols.c1218.services import BAUDS, PASSWORD_SIZE, USER_SIZE

if TYPE_CHECKING:
    from emcm.protocols.c1222.link import Association

AES_KEY_SIZE = 16
# The bytes that a short password can be padded with, by name.
PADS = {"nul": b"\0", "space": b" "}


@dataclass(frozen=True, slots=True)
class ClientSettings:
    """How to log on to one meter, and what may be done to it."""

    protocol: str = "c1218"
    user_id: int = 0
    user: str = "emcm"
    password: bytes | None = field(default=None, repr=False)
    # Shared by every session with these settings, and by copies of them. Each meter needs its own.
    password_guard: PasswordGuard = field(default_factory=PasswordGuard, repr=False, compare=False)
    # Whether the line reflects what is sent. None finds out from the line, and False makes an echo an error.
    echo: bool | None = None
    allow_writes: bool = False
    # Whether a user's full read that is cut, or refused as too large, goes on by offset. Our own always do.
    continue_full_reads: bool = True
    # For a meter that has no zone of its own.
    zone: tzinfo | None = None
    # A speed to ask for, beside the line's own.
    session_baud: int | None = None
    # Whether a cancelled session takes a few seconds of real time to see the meter end it. An endpoint's does
    # not, as its cancellation is a power cut.
    terminate_when_cancelled: bool = False
    # C12.22's settings. With these, `protocol` is `c1222`.
    association: "Association | None" = None
    # The rest is C12.21's. The identity picks a meter on a shared line, and 0 is any.
    identity: int = 0
    timing: LinkTiming | None = None
    key: bytes | None = field(default=None, repr=False)
    key_id: int = 0
    # Whether a session ends by dropping the line.
    disconnect: bool = False

    @property
    def may_be_locked_out(self) -> bool:
        """Whether the meter can refuse a password or a key of ours, which `password_guard` then notes."""
        return self.password is not None or self.key is not None or self.association is not None


def parse_user(text: str) -> str:
    if len(text) > USER_SIZE or not text.isascii():
        raise InputError(f"{quoted(text)} can't be a user name", f"use at most {USER_SIZE} ASCII characters")
    return text


def parse_session_baud(text: str) -> int:
    baud = parse_int(text)
    if baud not in BAUDS:
        speeds = ", ".join(map(str, sorted(BAUDS)))
        raise InputError(f"{baud} baud can't be negotiated", f"use one of {speeds}")
    return baud


def parse_timing(text: str) -> LinkTiming:
    """Parse C12.21's timing, such as `30s,1s,4s,3`.

    The parts are the silence that ends a session, the gap between characters, the wait for an ACK, and the
    number of retries.
    """
    *timers, retries = text.split(",")
    if len(timers) != 3:
        raise InputError(f"{quoted(text)} is not three timers and the retries", "write it like 30s,1s,4s,3")
    traffic_s, character_s, ack_s = map(_parse_timer, timers)
    return make_timing(traffic_s, character_s, ack_s, parse_int(retries, high=255))


def _parse_timer(text: str) -> int:
    seconds, rest_us = divmod(parse_duration(text), SECOND)
    if rest_us or not 1 <= seconds <= 255:
        raise InputError(f"{quoted(text)} can't be a timer", "use whole seconds, from 1s to 255s")
    return seconds


def load_password(env: str | None, file: Path | None, pad: str = "nul") -> bytes | None:
    """Return the padded password from an environment variable or a file, or None if neither is given."""
    password = _load_secret("password", env, file, range(PASSWORD_SIZE + 1))
    return None if password is None else password.ljust(PASSWORD_SIZE, PADS[pad])


def load_key(env: str | None, file: Path | None, size: int = KEY_SIZE) -> bytes | None:
    """Return the key from an environment variable or a file, or None if neither is given.

    By default it is C12.21's key for DES. C12.22's has `AES_KEY_SIZE` bytes.
    """
    return _load_secret("key", env, file, range(size, size + 1))


def parse_aes_key(key: str | bytes) -> bytes:
    """Return a C12.22 key that is given as its bytes, or as a file would hold it."""
    if isinstance(key, str):
        return _decode_secret("key", "the key", key, range(AES_KEY_SIZE, AES_KEY_SIZE + 1))
    if len(key) != AES_KEY_SIZE:
        raise InputError(f"the key has {len(key)} bytes", f"give {AES_KEY_SIZE}")
    return bytes(key)


def _load_secret(kind: str, env: str | None, file: Path | None, sizes: range) -> bytes | None:
    """Return a secret of one of these `sizes`, written as ASCII or after `hex:`. No error shows it."""
    if env is not None and file is not None:
        raise InputError(f"the {kind} has two sources", "give the variable or the file, not both")
    if file is not None:
        source = str(file)
        text = _read_secret(kind, file)
    elif env is not None:
        # The name is not repeated, in case the secret itself was given by mistake.
        source = f"the {kind}'s environment variable"
        text = os.environ.get(env, "")
    else:
        return None
    if not text:
        raise InputError(f"{source} is not set, or is empty", f"put the meter's {kind} in it")
    return _decode_secret(kind, source, text, sizes)


def _decode_secret(kind: str, source: str, text: str, sizes: range) -> bytes:
    try:
        secret = parse_hex(text[4:]) if text.startswith("hex:") else text.encode("ascii")
    except ValueError:
        raise InputError(f"{source} holds neither ASCII nor hex", "write other bytes like hex:0A0B") from None
    if len(secret) not in sizes:
        limit = f"more than {sizes[-1]}" if len(secret) > sizes[-1] else f"fewer than {sizes[0]}"
        raise InputError(
            f"{source} holds {limit} bytes", f"check the {kind}; if it is hex, start it with hex:"
        )
    return secret


def _read_secret(kind: str, file: Path) -> str:
    if not os.path.exists(file):
        # The name is not repeated, in case the secret itself was given by mistake.
        cause = f"the {kind}'s file does not exist, or is in a folder that can't be read"
        raise InputError(cause, f"give the path of a file that holds the {kind}, not the {kind} itself")
    try:
        return read_text(file, limit=4096).rstrip("\n")
    except InputError as error:
        # A decoding error would quote a byte of it.
        cause = f"{file} {'is not text' if error.line else error.cause}"
        raise InputError(cause, error.fix) from None
