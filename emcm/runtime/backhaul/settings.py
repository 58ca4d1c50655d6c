"""How to reach the broker. Secrets come from the environment, and are never shown."""

import os
import re
import ssl
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.kernel.redaction import without_credentials
from emcm.runtime.backhaul.process_title import hide_in_process_title

_PORT = 4222
_VARIABLES = {"user": "EMCM_NATS_USER", "password": "EMCM_NATS_PASSWORD", "token": "EMCM_NATS_TOKEN"}
# Older ones go on in the clear, credentials included, with a broker that offers no TLS.
_FIRST_NATS_PY_TO_INSIST_ON_TLS = (2, 17)


@dataclass(frozen=True, slots=True)
class BrokerSettings:
    url: str  # without credentials
    subject: str
    credentials: dict[str, Any] = field(repr=False)
    tls: ssl.SSLContext | None

    def environment(self) -> dict[str, str]:
        """The variables that hand the credentials to a child process, which is given `url`."""
        return {variable: self.credentials.get(name, "") for name, variable in _VARIABLES.items()}


def load_settings(
    url: str, subject: str, ca: Path | None = None, cert: Path | None = None, key: Path | None = None
) -> BrokerSettings:
    """Check the `--nats` flags. Credentials in `url` are also taken out of what `ps` shows."""
    if not re.fullmatch(r"[\w-]+(\.[\w-]+)*", subject, re.ASCII) or len(subject) > 100:
        fix = "use letters, digits, - and _, with dots between words"
        raise InputError(
            f"{quoted(without_credentials(subject))} is not a subject", fix, file="--nats-subject"
        )
    try:
        parts = urlsplit(url if "://" in url else f"nats://{url}")
        host, port = parts.hostname or "", parts.port or _PORT
        host.encode("idna")
        if (
            parts.scheme not in ("nats", "tls")
            or not re.fullmatch(r"[\w.:-]+", host)
            or parts.path.strip("/")
            # An unescaped "?" or "#" in a password would make the user's name the host.
            or "@" in parts.query + parts.fragment
        ):
            raise ValueError
    except ValueError:
        # It may hold a password, so it is not repeated.
        fix = "write it like nats://127.0.0.1:4222 or tls://HOST:4222"
        if "@" in url:
            fix += ", and put credentials in EMCM_NATS_USER and EMCM_NATS_PASSWORD, or EMCM_NATS_TOKEN"
        raise InputError("this is not the address of a NATS server", fix, file="--nats") from None
    if "@" in parts.netloc:
        hide_in_process_title(parts.netloc.rpartition("@")[0] + "@")
    secure = parts.scheme == "tls" or any((ca, cert, key))
    shown = f"{'tls' if secure else 'nats'}://{f'[{host}]' if ':' in host else host}:{port}"
    credentials = _credentials(unquote(parts.username or ""), unquote(parts.password or ""))
    return BrokerSettings(shown, subject, credentials, _tls(ca, cert, key) if secure else None)


def _credentials(user: str, password: str) -> dict[str, Any]:
    """In a URL, a name on its own is a token."""
    if user:
        return {"user": user, "password": password} if password else {"token": user}
    given = {name: os.environ.get(variable) for name, variable in _VARIABLES.items()}
    if bool(given["user"]) != bool(given["password"]):
        raise InputError("EMCM_NATS_USER and EMCM_NATS_PASSWORD go together", "set both, or neither")
    return {name: value for name, value in given.items() if value}


def _tls(ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext:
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
