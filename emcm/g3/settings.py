"""The settings of a host and of a coordinator, and loading their secrets from the environment."""

import os
from dataclasses import dataclass, field

from emcm.formats.values import parse_hex
from emcm.g3.names import HISTORY_S
from emcm.kernel.clock import MINUTE, SECOND
from emcm.kernel.errors import InputError
from emcm.protocols.dlms.client import LONGEST_PASSWORD
from emcm.protocols.usi.framing import Dialect
from emcm.protocols.usi.pib import PSK_SIZE

# The pre-shared key of a network that is given no other. It is no secret.
DEFAULT_PSK = bytes(range(PSK_SIZE))
MAX_HOPS = 10


@dataclass(frozen=True, slots=True)
class ModemSettings:
    """How a host sets up its modem, and how patient it is with it."""

    dialect: Dialect = "harmony"
    band: int = 0  # an index into `adp.BANDS`
    psk: bytes = field(default=DEFAULT_PSK, repr=False)
    # The wait for the answer to a request, and how many more times it is sent before the modem is reset.
    timeout_us: int = 3 * SECOND
    retries: int = 3
    # How often a host that has joined checks that its modem is alive.
    watch_us: int = MINUTE


@dataclass(frozen=True, slots=True)
class PollingSettings:
    """How a coordinator admits and polls its nodes."""

    psk: bytes = field(default=DEFAULT_PSK, repr=False)
    # The meters' DLMS password. With none, the coordinator reads as the public client.
    password: bytes | None = field(default=None, repr=False)
    # The pause between two cycles.
    cycle_gap_us: int = 20 * SECOND
    # The first cycle starts once no node has joined for this long.
    idle_wait_us: int = 120 * SECOND
    # A poll fails if a request has no answer for this long.
    silence_us: int = 50 * SECOND
    # The DLMS client address that goes with the password.
    client: int = 1
    # How far back a node's first poll reads. Some hosts make up a row for each hour that is asked for.
    history_s: int = HISTORY_S


def load_psk(variable: str) -> bytes:
    """Read a pre-shared key, as 32 hex digits, from an environment variable. Raises InputError."""
    psk = _hex_or_empty(_read_secret(variable, "PSK").removeprefix("hex:"))
    if len(psk) != PSK_SIZE:
        raise InputError(
            "the PSK's environment variable holds no PSK", f"put {2 * PSK_SIZE} hex digits in it"
        )
    return psk


def load_password(variable: str) -> bytes:
    """Read a DLMS password from an environment variable: text, or hex after `hex:`. Raises InputError."""
    text = _read_secret(variable, "password")
    password = _hex_or_empty(text.removeprefix("hex:")) if text.startswith("hex:") else os.fsencode(text)
    if not 0 < len(password) <= LONGEST_PASSWORD:
        fix = f"put up to {LONGEST_PASSWORD} bytes in it, as text or like hex:0A0B"
        raise InputError("the password's environment variable holds no password", fix)
    return password


def _read_secret(variable: str, kind: str) -> str:
    # No error repeats the name, in case the secret itself was given by mistake.
    text = os.environ.get(variable, "") if variable.isprintable() else ""
    if not text:
        raise InputError(
            f"the {kind}'s environment variable is not set, or is empty", f"put the {kind} in it"
        )
    return text


def _hex_or_empty(text: str) -> bytes:
    try:
        return parse_hex(text)
    except InputError:
        return b""
