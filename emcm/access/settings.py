"""How to approach one meter, and what may be done to it."""

import os
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path

from emcm.kernel.errors import InputError
from emcm.kernel.files import read_text
from emcm.kernel.values import parse_hex, quoted
from emcm.protocols.c1218.services import PASSWORD_SIZE, USER_SIZE

PADS = {"nul": b"\0", "space": b" "}


@dataclass(frozen=True, slots=True)
class Settings:
    protocol: str = "c1218"
    user_id: int = 0
    user: str = "emcm"
    password: bytes | None = field(default=None, repr=False)
    # None: find out from the line.
    echo: bool | None = None
    allow_writes: bool = False
    # Whether a full read that is cut, or refused as too large, goes on by offset.
    continue_full_reads: bool = True
    # For a meter that has no zone of its own.
    zone: tzinfo | None = None


def parse_user(text: str) -> str:
    if len(text) > USER_SIZE or not text.isascii():
        raise InputError(f"{quoted(text)} can't be a user name", f"use at most {USER_SIZE} ASCII characters")
    return text


def load_password(env: str | None, file: Path | None, pad: str = "nul") -> bytes | None:
    """The padded password, if there is one. `hex:` starts one that is not text. No error shows it."""
    if env is not None and file is not None:
        raise InputError("the password has two sources", "give the variable or the file, not both")
    if file is not None:
        source, text = str(file), _read_secret(file)
    elif env is not None:
        # The name is not repeated, in case the password itself was given by mistake.
        source, text = "the password's environment variable", os.environ.get(env, "")
    else:
        return None
    if not text:
        raise InputError(f"{source} is not set, or is empty", "put the meter's password in it")
    try:
        password = parse_hex(text[4:]) if text.startswith("hex:") else text.encode("ascii")
    except ValueError:
        raise InputError(f"{source} holds neither ASCII nor hex", "write other bytes like hex:0A0B") from None
    if len(password) > PASSWORD_SIZE:
        raise InputError(f"{source} holds more than {PASSWORD_SIZE} bytes", "check the password")
    return password.ljust(PASSWORD_SIZE, PADS[pad])


def _read_secret(file: Path) -> str:
    try:
        return read_text(file, limit=4096).rstrip("\n")
    except InputError as error:
        # A decoding error would quote a byte of it.
        cause = f"{file} {'is not text' if error.line else error.cause}"
        raise InputError(cause, error.fix) from None
