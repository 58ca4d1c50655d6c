"""How to reach the broker. Secrets come from the environment, and are never shown."""

import os
import re
import ssl
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.kernel.redaction import without_credentials
from emcm.runtime.backhaul.process_title import hide_in_process_title

_DEFAULT_PORT = 4222
_LONGEST_SUBJECT = 100
_VARIABLES = {"user": "EMCM_NATS_USER", "password": "EMCM_NATS_PASSWORD", "token": "EMCM_NATS_TOKEN"}
# Older ones go on in the clear, credentials included, with a broker that offers no TLS.
_FIRST_NATS_PY_TO_INSIST_ON_TLS = (2, 17)


@dataclass(frozen=True, slots=True)
class BrokerSettings:
    """The checked `--nats` flags, and the credentials as arguments for nats-py."""

    url: str  # without credentials
    subject: str
    credentials: dict[str, Any] = field(repr=False)
    tls: ssl.SSLContext | None

    def environment(self) -> dict[str, str]:
        """Return the variables that hand the credentials to a child process, which is given `url`."""
        return {variable: self.credentials.get(name, "") for name, variable in _VARIABLES.items()}


def load_settings(
    url: str, subject: str, ca: Path | None = None, cert: Path | None = None, key: Path | None = None
) -> BrokerSettings:
    """Check the `--nats` flags. Credentials in `url` are also taken out of what `ps` shows."""
    if not re.fullmatch(r"[\w-]+(\.[\w-]+)*", subject, re.ASCII) or len(subject) > _LONGEST_SUBJECT:
        fix = "use letters, digits, - and _, with dots between words"
        raise InputError(
            f"{quoted(without_credentials(subject))} is not a subject", fix, file="--nats-subject"
        )
    parts = _split_url(url)
    if "@" in parts.netloc:
        hide_in_process_title(parts.netloc.rpartition("@")[0] + "@")
    is_secure = parts.scheme == "tls" or any((ca, cert, key))
    scheme = "tls" if is_secure else "nats"
    host = parts.hostname or ""
    if ":" in host:
        host = f"[{host}]"
    credentials = _find_credentials(unquote(parts.username or ""), unquote(parts.password or ""))
    tls = _tls_context(ca, cert, key) if is_secure else None
    return BrokerSettings(f"{scheme}://{host}:{parts.port or _DEFAULT_PORT}", subject, credentials, tls)


def _split_url(url: str) -> SplitResult:
    """Split a broker's address. Raises InputError, which never repeats it, as it may hold a password."""
    with suppress(ValueError):
        parts = urlsplit(url if "://" in url else f"nats://{url}")
        host = parts.hostname or ""
        # These two raise ValueError for a bad port, and for a host name that can't be looked up.
        _ = parts.port
        host.encode("idna")
        names_a_server = parts.scheme in ("nats", "tls") and re.fullmatch(r"[\w.:-]+", host)
        # An unescaped "?" or "#" in a password would make the user's name the host.
        is_cut_in_password = "@" in parts.query + parts.fragment
        if names_a_server and not parts.path.strip("/") and not is_cut_in_password:
            return parts
    fix = "write it like nats://127.0.0.1:4222 or tls://HOST:4222"
    if "@" in url:
        fix += ", and put credentials in EMCM_NATS_USER and EMCM_NATS_PASSWORD, or EMCM_NATS_TOKEN"
    raise InputError("this is not the address of a NATS server", fix, file="--nats")


def _find_credentials(user: str, password: str) -> dict[str, Any]:
    """Return the URL's credentials, or else the environment's. In a URL, a name on its own is a token."""
    if user:
        return {"user": user, "password": password} if password else {"token": user}
    given = {name: os.environ.get(variable) for name, variable in _VARIABLES.items()}
    if bool(given["user"]) != bool(given["password"]):
        raise InputError("EMCM_NATS_USER and EMCM_NATS_PASSWORD go together", "set both, or neither")
    return {name: value for name, value in given.items() if value}


def _tls_context(ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext:
    _check_nats_py()
    if key is not None and cert is None:
        raise InputError("--nats-key is the key of a certificate, and there is none", "add --nats-cert")
    flag = "--nats-ca"
    try:
        context = ssl.create_default_context(cafile=ca)
        if cert is not None:
            flag = "--nats-cert" if key is None else "--nats-cert and --nats-key"
            context.load_cert_chain(cert, key, password="")
    except OSError as error:
        cause = "not in PEM form, or not a pair" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"can't be loaded: {cause}", "give unencrypted PEM files", file=flag) from None
    return context


def _check_nats_py() -> None:
    """Raise InputError if the installed nats-py is too old to insist on TLS."""
    try:
        version = metadata.version("nats-py")
    except metadata.PackageNotFoundError:
        version = "of an unknown version"
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _FIRST_NATS_PY_TO_INSIST_ON_TLS:
        raise InputError(
            f"nats-py {version} can't insist on TLS, and could send the credentials in the clear",
            "install nats-py 2.17 or later",
            file="--nats",
        )
