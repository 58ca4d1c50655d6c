"""SOAP over HTTP, and all that guards it."""

import asyncio
import hmac
import ssl
from base64 import b64decode, b64encode
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError

from emcm.kernel.errors import EmcmError, InputError, UnreachableError
from emcm.links.http_server import KEEP_ALIVE_S
from emcm.links.listening import AcceptedSocket
from emcm.mdms import soap
from emcm.mdms.markup import each, first, text
from emcm.mdms.settings import LARGEST_BODY, Credentials
from emcm.mdms.soap import SOAP_11, SOAP_12, Envelope, SoapMessage

Answerer = Callable[[Envelope], Awaitable[SoapMessage]]

ANY_PATH = "*"
_BODY_WAIT_S = 30


class _RefusedError(InputError):
    def __init__(self, status: int, cause: str, fix: str = "") -> None:
        super().__init__(cause, fix)
        self.status = status


@dataclass(frozen=True, slots=True)
class SoapHandler:
    answerers: Mapping[str, Answerer]  # by path
    credentials: Credentials | None = None
    largest_body: int = LARGEST_BODY

    async def handle(self, request: web.BaseRequest, connection: AcceptedSocket) -> web.Response:
        connection.wait_for_client(KEEP_ALIVE_S)
        version = SOAP_12 if request.content_type == soap.CONTENT_TYPES[SOAP_12] else SOAP_11
        try:
            answer = self._route(request)
            envelope = self._open(request, await self._read(request))
            version = envelope.version
            soap.check_understood(envelope)
            with connection.busy(KEEP_ALIVE_S):
                return _response(200, await answer(envelope), version)
        except _RefusedError as error:
            response = _response(error.status, soap.fault(str(error), version), version)
            response.headers.update(
                {401: {"WWW-Authenticate": 'Basic realm="emcm"'}, 405: {"Allow": "POST"}}.get(
                    error.status, {}
                )
            )
            return response
        except InputError as error:
            return _response(500 if version == SOAP_11 else 400, soap.fault(str(error), version), version)
        except EmcmError as error:
            status = 503 if isinstance(error, UnreachableError) else 500
            return _response(status, soap.fault(str(error), version, ours=True), version)

    def _route(self, request: web.BaseRequest) -> Answerer:
        answer = self.answerers.get(request.path.rstrip("/"), self.answerers.get(ANY_PATH))
        if answer is None:
            raise _RefusedError(404, "nothing is served here", f"post to {' or '.join(self.answerers)}")
        if request.method != "POST":
            raise _RefusedError(405, "this address takes SOAP requests", "use POST")
        # Otherwise any page that the operator visits could post to a port on loopback.
        if "Origin" in request.headers:
            raise _RefusedError(403, "requests from web pages are refused", "leave out the Origin header")
        if request.headers.get("Content-Encoding", "identity").lower() != "identity":
            raise _RefusedError(415, "compressed bodies are refused", "send plain XML")
        return answer

    async def _read(self, request: web.BaseRequest) -> bytes:
        too_large = _RefusedError(413, f"the body is larger than {self.largest_body:,} bytes", "split it")
        if (request.content_length or 0) > self.largest_body:
            raise too_large
        if request.headers.get("Expect", "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0
        body = bytearray()
        try:
            async with asyncio.timeout(_BODY_WAIT_S):
                async for chunk in request.content.iter_any():
                    body += chunk
                    if len(body) > self.largest_body:
                        raise too_large
        except (TimeoutError, ConnectionError, HttpProcessingError, web.RequestPayloadError):
            raise _RefusedError(408, "the body did not arrive whole") from None
        return bytes(body)

    def _open(self, request: web.BaseRequest, body: bytes) -> Envelope:
        # A declaration or a byte order mark knows better than a header that a library filled in.
        declared = body[:2] in (b"\xff\xfe", b"\xfe\xff") or b"encoding" in body[:100].partition(b"?>")[0]
        envelope = soap.unwrap(body, None if declared else request.charset)
        if self.credentials is not None:
            wanted = _joined(self.credentials.user, self.credentials.password)
            if not any(hmac.compare_digest(wanted, given) for given in _presented(request, envelope)):
                raise _RefusedError(401, "the user or the password is missing or wrong")
        return envelope


def _joined(user: str, password: str) -> bytes:
    return f"{user}:{password}".encode(errors="surrogateescape")


def basic(credentials: Credentials) -> str:
    """The value of an Authorization header."""
    return f"Basic {b64encode(_joined(credentials.user, credentials.password)).decode()}"


def _presented(request: web.BaseRequest, envelope: Envelope) -> Iterator[bytes]:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            yield b64decode(token)
    if (header := first(envelope.header, "MultiSpeakMsgHeader")) is not None:
        yield _joined(header.get("UserID", ""), header.get("Pwd", ""))
    for name in each(envelope.header, "Security/UsernameToken"):
        yield _joined(text(name, "Username"), text(name, "Password"))


def _response(status: int, message: SoapMessage, version: str) -> web.Response:
    body, kind = soap.wrap(message, version), soap.CONTENT_TYPES[version]
    return web.Response(status=status, body=body, content_type=kind, charset="utf-8")


def server_tls(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if certificate is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # With no password given, OpenSSL would ask for one at the terminal.
        context.load_cert_chain(certificate, key, password="")
    except OSError:
        fix = "give a PEM certificate and its key, with no passphrase"
        raise InputError("can't be used for TLS", fix, file=str(certificate)) from None
    return context


def client_tls(authority: Path | None) -> ssl.SSLContext | bool:
    try:
        return authority is None or ssl.create_default_context(cafile=authority)
    except OSError:
        raise InputError("holds no certificate", "give one as PEM", file=str(authority)) from None
