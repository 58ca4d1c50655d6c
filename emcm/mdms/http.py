"""SOAP over HTTP: the checks on a request before a service sees it, and the faults that answer errors.

The TLS contexts and the HTTP Basic header for both directions are made here too.
"""

import asyncio
import codecs
import hmac
import re
import ssl
from base64 import b64decode, b64encode
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError

from emcm.formats import xml
from emcm.kernel.errors import EmcmError, InputError, UnreachableError
from emcm.links.http_server import KEEP_ALIVE_S, send_pieces
from emcm.links.listening import AcceptedSocket
from emcm.mdms import soap
from emcm.mdms.contracts import Contracts
from emcm.mdms.settings import LARGEST_BODY, Credentials
from emcm.mdms.soap import SOAP_11, SOAP_12, Envelope, SoapMessage

# Answers one call. An EmcmError that it raises becomes a SOAP fault.
SoapService = Callable[[Envelope], Awaitable[SoapMessage]]

ANY_PATH = "*"
_BODY_WAIT_S = 30
_HOST_AND_PORT = re.compile(r"[\w.:\[\]-]+", re.ASCII)
_HEADERS_BY_STATUS = {401: {"WWW-Authenticate": 'Basic realm="emcm"'}, 405: {"Allow": "POST"}}


class _HttpRefusalError(InputError):
    """A request is refused with an HTTP status of its own."""

    def __init__(self, status: int, cause: str, fix: str = "") -> None:
        super().__init__(cause, fix)
        self.status = status


@dataclass(frozen=True, slots=True)
class SoapHandler:
    """Checks each HTTP request, and hands its envelope to the service at its path."""

    services: Mapping[str, SoapService]  # by path, or at ANY_PATH
    credentials: Credentials | None = None  # what a caller has to present
    largest_body: int = LARGEST_BODY
    contracts: Mapping[str, Contracts] | None = None  # what `?wsdl` serves, by path

    async def handle(self, request: web.BaseRequest, connection: AcceptedSocket) -> web.StreamResponse:
        """Return the service's answer or a fault, in the caller's version of SOAP."""
        connection.wait_for_client(KEEP_ALIVE_S)
        # Until the envelope is open, only the content type shows the version.
        version = SOAP_12 if request.content_type == soap.CONTENT_TYPES[SOAP_12] else SOAP_11
        try:
            service = self._find_service(request)
            if request.method == "GET" and (wanted := _wanted_document(request)):
                return self._serve_contract(request, *wanted)
            _check_method_and_headers(request)
            envelope = _open_envelope(request, await self._read_body(request))
            self._authenticate(request, envelope.header)
            version = envelope.version
            soap.check_must_understand(envelope)
            with connection.busy(KEEP_ALIVE_S):
                pieces = soap.wrap_in_pieces(await service(envelope), version)
                return await send_pieces(request, connection, pieces, soap.CONTENT_TYPES[version])
        except _HttpRefusalError as error:
            response = _response(error.status, soap.fault(str(error), version), version)
            response.headers.update(_HEADERS_BY_STATUS.get(error.status, {}))
            return response
        except soap.NotUnderstoodError as error:
            return _response(500, soap.fault(str(error), version, soap.MUST_UNDERSTAND_FAULT), version)
        except InputError as error:
            # SOAP 1.1 sends every fault with status 500, even one that blames the caller.
            status = 500 if version == SOAP_11 else 400
            return _response(status, soap.fault(str(error), version), version)
        except EmcmError as error:
            status = 503 if isinstance(error, UnreachableError) else 500
            return _response(status, soap.fault(str(error), version, soap.SERVER_FAULT), version)

    def _find_service(self, request: web.BaseRequest) -> SoapService:
        service = self.services.get(request.path.rstrip("/"), self.services.get(ANY_PATH))
        if service is None:
            raise _HttpRefusalError(404, "nothing is served here", f"post to {' or '.join(self.services)}")
        return service

    def _serve_contract(self, request: web.BaseRequest, kind: str, name: str) -> web.Response:
        """Answer with a WSDL or an XSD, in which the service has the address that the caller used."""
        self._authenticate(request, None)
        if self.contracts is None:
            fix = "for a fleet, set `schemas` under `mdms` to a folder with your copy of the public contracts"
            raise _HttpRefusalError(404, "no WSDL is served, since emcm ships none", fix)
        path = request.path.rstrip("/")
        if not _HOST_AND_PORT.fullmatch(request.headers.get("Host", "")):
            raise _HttpRefusalError(400, "the Host header is missing, or is not a host and a port")
        try:
            body = self.contracts[path].document(kind, name, f"{request.scheme}://{request.host}{path}")
        except InputError as error:
            raise _HttpRefusalError(404, error.cause, error.fix) from None
        return web.Response(body=body, content_type="text/xml", charset="utf-8")

    async def _read_body(self, request: web.BaseRequest) -> bytes:
        """Read a request's body, within the limits on its size and on the time that it takes."""
        too_large = _HttpRefusalError(413, f"the body is larger than {self.largest_body:,} bytes", "split it")
        if (request.content_length or 0) > self.largest_body:
            raise too_large
        if request.headers.get("Expect", "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            # Otherwise aiohttp takes those bytes for the start of the response.
            request.writer.output_size = 0
        body = bytearray()
        try:
            async with asyncio.timeout(_BODY_WAIT_S):
                async for chunk in request.content.iter_any():
                    body += chunk
                    if len(body) > self.largest_body:
                        raise too_large
        except (TimeoutError, ConnectionError, HttpProcessingError, web.RequestPayloadError):
            raise _HttpRefusalError(408, "the body did not arrive whole") from None
        return bytes(body)

    def _authenticate(self, request: web.BaseRequest, soap_header: xml.Element | None) -> None:
        if self.credentials is None:
            return
        expected = _user_and_password(self.credentials.user, self.credentials.password)
        presented = _presented_credentials(request, soap_header)
        if not any(hmac.compare_digest(expected, given) for given in presented):
            raise _HttpRefusalError(401, "the user or the password is missing or wrong")


def _wanted_document(request: web.BaseRequest) -> tuple[str, str] | None:
    """Return the kind and the name in a query like `?wsdl` or `?xsd=NAME`. Tools also write `?WSDL`."""
    for key, name in request.query.items():
        if key.lower() in ("wsdl", "xsd"):
            return key.lower(), name
    return None


def _check_method_and_headers(request: web.BaseRequest) -> None:
    if request.method != "POST":
        raise _HttpRefusalError(405, "this address takes SOAP requests", "use POST")
    # Otherwise any page that the operator visits could post to a port on loopback.
    if "Origin" in request.headers:
        raise _HttpRefusalError(403, "requests from web pages are refused", "leave out the Origin header")
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise _HttpRefusalError(415, "compressed bodies are refused", "send plain XML")


def _open_envelope(request: web.BaseRequest, body: bytes) -> Envelope:
    # A byte order mark or an XML declaration is more reliable than a charset that a library filled in.
    has_utf_16_mark = body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    declares_encoding = b"encoding" in body[:100].partition(b"?>")[0]
    encoding = None if has_utf_16_mark or declares_encoding else request.charset
    return soap.unwrap(body, encoding)


def _response(status: int, message: SoapMessage, version: str) -> web.Response:
    body = soap.wrap(message, version)
    return web.Response(status=status, body=body, content_type=soap.CONTENT_TYPES[version], charset="utf-8")


def _presented_credentials(request: web.BaseRequest, soap_header: xml.Element | None) -> Iterator[bytes]:
    """Yield each `user:password` of a request: from HTTP Basic, the MultiSpeak header and WS-Security."""
    scheme, _, encoded = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            yield b64decode(encoded)
    if (header := xml.find(soap_header, "MultiSpeakMsgHeader")) is not None:
        yield _user_and_password(header.get("UserID", ""), header.get("Pwd", ""))
    for token in xml.find_all(soap_header, "Security/UsernameToken"):
        yield _user_and_password(xml.text_at(token, "Username"), xml.text_at(token, "Password"))


def _user_and_password(user: str, password: str) -> bytes:
    return f"{user}:{password}".encode(errors="surrogateescape")


def basic_authorization(credentials: Credentials) -> str:
    """Return the value of an Authorization header for HTTP Basic."""
    return f"Basic {b64encode(_user_and_password(credentials.user, credentials.password)).decode()}"


def server_tls(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    """Return the TLS context to listen with, or None for plain HTTP."""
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
    """Return aiohttp's `ssl` argument: a context that trusts `authority`, or True for the system's."""
    if authority is None:
        return True
    try:
        return ssl.create_default_context(cafile=authority)
    except OSError:
        raise InputError("holds no certificate", "give one as PEM", file=str(authority)) from None
