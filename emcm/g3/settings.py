"""What can be chosen about a host and a coordinator, and where their secrets come from."""

import os
from dataclasses import dataclass, field

from emcm.formats.values import parse_hex
from emcm.g3.names import HISTORY_S
from emcm.kernel.clock import MINUTE, SECOND
from emcm.kernel.errors import InputError
from emcm.protocols.dlms.client import LONGEST_PASSWORD
from emcm.protocols.usi.framing import Dialect
from emcm.protocols.usi.pib import PSK_SIZE

# It is no secret, and is only for networks that are given no other.
DEFAULT_PSK = bytes(range(PSK_SIZE))
MAX_HOPS = 10


@dataclass(frozen=True, slots=True)
class ModemSettings:
    dialect: Dialect = "harmony"
    band: int = 0
    psk: bytes = field(default=DEFAULT_PSK, repr=False)
    timeout_us: int = 3 * SECOND
    retries: int = 3
    watch_us: int = MINUTE


@dataclass(frozen=True, slots=True)
class PollingSettings:
    psk: bytes = field(default=DEFAULT_PSK, repr=False)
    password: bytes | None = field(default=None, repr=False)
    cycle_gap_us: int = 20 * SECOND
    idle_wait_us: int = 120 * SECOND
    silence_us: int = 50 * SECOND
    client: int = 1  # with a password
    # How far back a node's first poll reads. Some hosts make up a row for each hour that is asked for.
    history_s: int = HISTORY_S


def load_psk(variable: str) -> bytes:
    """From 32 hex digits."""
    psk = _hex(_environment(variable, "PSK").removeprefix("hex:"))
    if len(psk) != PSK_SIZE:
        raise InputError(
            "the PSK's environment variable holds no PSK", f"put {2 * PSK_SIZE} hex digits in it"
        )
    return psk


def load_password(variable: str) -> bytes:
    """From text, or from hex after `hex:`."""
    text = _environment(variable, "password")
    password = _hex(text[4:]) if text.startswith("hex:") else os.fsencode(text)
    if not 0 < len(password) <= LONGEST_PASSWORD:
        fix = f"put up to {LONGEST_PASSWORD} bytes in it, as text or like hex:0A0B"
        raise InputError("the password's environment variable holds no password", fix)
    return password


def _environment(variable: str, kind: str) -> str:
    # No error repeats the name, in case the secret itself was given by mistake.
    if not (text := os.environ.get(variable, "") if variable.isprintable() else ""):
        raise InputError(
            f"the {kind}'s environment variable is not set, or is empty", f"put the {kind} in it"
        )
    return text


def _hex(text: str) -> bytes:
    try:
        return parse_hex(text)
    except InputError:
        return b""
