"""Reading and checking the `mdms` key of the fleet file. docs/reference/mdms.md explains each setting."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from emcm.formats.files import read_bytes
from emcm.formats.forms import Bool, FieldError, Form, Name, Text, between, typed
from emcm.formats.values import parse_duration, quoted
from emcm.formats.yaml_tree import YamlTree
from emcm.kernel.clock import HOUR, MILLISECOND, SECOND
from emcm.kernel.errors import InputError
from emcm.links.loopback import is_loopback
from emcm.links.tcp import parse_host_port
from emcm.mdms.codes import CimCodes
from emcm.mdms.mapping_file import load_codes

LARGEST_BODY = 1 << 20


@dataclass(frozen=True, slots=True)
class Credentials:
    user: str
    password: str = field(repr=False)


@dataclass(frozen=True, slots=True)
class MdmsSettings:
    """The checked settings, with the mapping loaded and the passwords taken from the environment."""

    # For calls from the MDMS
    host: str
    port: int
    codes: CimCodes
    credentials: Credentials | None
    tls_cert: Path | None
    tls_key: Path | None
    largest_body: int
    page_size: int
    schemas: Path | None
    # For messages to the MDMS
    deliver_to: str | None
    multispeak_to: str | None
    deliver_credentials: Credentials | None
    deliver_ca: Path | None
    deliver_timeout_us: int
    multispeak_user: str | None
    multispeak_password: str | None = field(repr=False)
    multispeak_company: str | None
    multispeak_meter_events: bool


def credentials_from(user: str, variable: str | None) -> Credentials | None:
    """Return credentials with the password in an environment variable, or None if no variable is named."""
    if variable is None:
        return None
    if not os.environ.get(variable):
        # Not quoted, since people write the password itself here.
        raise InputError("the environment variable that it names is not set", "export the password in it")
    return Credentials(user, os.environ[variable])


def _parse_url(text: str) -> str:
    """Return an HTTP or HTTPS URL that holds no credentials. Raises InputError."""
    url = text.strip()
    authority = url.partition("//")[2].partition("/")[0]
    if "@" in authority:
        raise InputError("a URL may not hold credentials", "use deliver_user and deliver_password_env")
    try:
        parts = urlsplit(url)
        # A bad host name or port raises ValueError.
        has_host = bool((parts.hostname or "").encode("idna"))
        is_one_word = url.isprintable() and " " not in url
        if has_host and is_one_word and parts.scheme in ("http", "https") and parts.port != 0:
            return url
    except ValueError:
        pass
    # Not quoted, since it may hold a password or a token.
    raise InputError("this is not a URL", "write it like http://127.0.0.1:8081/")


def _parse_user(text: str) -> str:
    if not text or ":" in text or not text.isprintable():
        # Not quoted, since people write `name:password` here.
        raise InputError("this can't name a user", "leave out colons, and the password")
    return text


def _parse_timeout(text: str) -> int:
    timeout_us = parse_duration(text)
    if not 100 * MILLISECOND <= timeout_us <= HOUR:
        raise InputError(f"{quoted(text)} is out of range", "give from 100ms to 1h")
    return timeout_us


_Url = Annotated[str, typed(_parse_url)]
_User = Annotated[str, typed(_parse_user)]


class MdmsForm(Form):
    """The `mdms` key as it is written."""

    listen: Annotated[tuple[str, int], typed(parse_host_port)]
    mapping: Text = "default"
    user: _User = "mdms"
    password_env: Text | None = None
    tls_cert: Text | None = None
    tls_key: Text | None = None
    largest_body: Annotated[int, between(1 << 10, 64 << 20)] = LARGEST_BODY
    page_size: Annotated[int, between(1, 10_000)] = 500
    schemas: Name | None = None
    deliver_to: _Url | None = None
    multispeak_to: _Url | None = None
    deliver_user: _User = "emcm"
    deliver_password_env: Text | None = None
    deliver_ca: Text | None = None
    deliver_timeout: Annotated[int, typed(_parse_timeout)] = 30 * SECOND
    multispeak_user: _User | None = None
    multispeak_password_env: Text | None = None
    multispeak_company: Name | None = None
    multispeak_meter_events: Bool = True

    def settings(self, tree: YamlTree, folder: Path, *, metering: bool) -> MdmsSettings:
        """Check the keys against each other, and load what they name. Paths start from `folder`."""
        host, port = self.listen
        try:
            self._check(metering)
            in_multispeak_header = self._read_credentials(
                self.multispeak_user or "", "multispeak_password_env"
            )
            return MdmsSettings(
                host=host,
                port=port,
                codes=self._load_mapping(folder),
                credentials=self._read_credentials(self.user, "password_env"),
                tls_cert=self._readable_path(folder, "tls_cert"),
                tls_key=self._readable_path(folder, "tls_key"),
                largest_body=self.largest_body,
                page_size=self.page_size,
                schemas=self._schemas_folder(folder),
                deliver_to=self.deliver_to,
                multispeak_to=self.multispeak_to,
                deliver_credentials=self._read_credentials(self.deliver_user, "deliver_password_env"),
                deliver_ca=self._readable_path(folder, "deliver_ca"),
                deliver_timeout_us=self.deliver_timeout,
                multispeak_user=self.multispeak_user,
                multispeak_password=in_multispeak_header.password if in_multispeak_header else None,
                multispeak_company=self.multispeak_company,
                multispeak_meter_events=self.multispeak_meter_events,
            )
        except FieldError as error:
            raise tree.error(("mdms", *error.place), error.cause, error.fix) from None

    def _check(self, metering: bool) -> None:
        host, _ = self.listen
        if self.password_env is None and not is_loopback(host):
            cause = f"other machines could switch relays through {quoted(host)}"
            raise FieldError(("listen",), cause, "add password_env, or listen on 127.0.0.1")
        needs = {
            "tls_key": "tls_cert",
            "user": "password_env",
            "deliver_user": "deliver_password_env",
            "multispeak_password_env": "multispeak_user",
        }
        for key, needed in needs.items():
            if key in self.model_fields_set and needed not in self.model_fields_set:
                raise FieldError((key,), f"'{key}' does nothing without '{needed}'", "add that")
        if not metering:
            raise FieldError((), "mdms serves metering, which is off", "add `metering: true`")

    def _load_mapping(self, folder: Path) -> CimCodes:
        try:
            return load_codes(self.mapping, folder)
        except InputError as error:
            if error.line:
                # The error is inside the mapping file, and names its place there.
                raise
            raise FieldError(("mapping",), str(error), "") from None

    def _schemas_folder(self, folder: Path) -> Path | None:
        if self.schemas is None:
            return None
        if not os.path.isdir(folder / self.schemas):
            cause = f"schemas: {quoted(self.schemas)} is not a folder"
            raise FieldError(("schemas",), cause, "name the one that holds your WSDL files")
        return folder / self.schemas

    def _read_credentials(self, user: str, key: str) -> Credentials | None:
        try:
            return credentials_from(user, getattr(self, key))
        except InputError as error:
            raise FieldError((key,), f"{key}: {error.cause}", error.fix) from None

    def _readable_path(self, folder: Path, key: str) -> Path | None:
        name = getattr(self, key)
        if name is None:
            return None
        path = Path(folder, name)
        try:
            read_bytes(path)
        except InputError as error:
            raise FieldError((key,), str(error), "") from None
        return path
