"""Posting one message to the MDMS, which is called the receiver here, and judging its answer.

| The answer                                                    | Means                                 |
| ------------------------------------------------------------- | ------------------------------------- |
| HTTP 2xx, and either empty or SOAP that refuses nothing       | the message is accepted               |
| SOAP that refuses; one too long to read; HTTP 400, 413 or 500 | the receiver refuses this message     |
| anything else, such as a sign-in page; or no answer           | the receiver takes nothing at present |
"""

import asyncio
import os
from collections.abc import Mapping
from html import escape
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

import aiohttp
from aiohttp.connector import Connection
from aiohttp.http import HttpProcessingError

from emcm.formats.values import printable
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.redaction import HIDDEN, without_credentials
from emcm.mdms import soap
from emcm.mdms.http import basic_authorization, client_tls
from emcm.mdms.multispeak.messages import METER_EVENT_NOTIFICATION, with_header_attributes
from emcm.mdms.outbox import MULTISPEAK, QueuedMessage
from emcm.mdms.settings import MdmsSettings

_LARGEST_ANSWER = 1 << 20
_REFUSING_STATUSES = (400, 413, 500)
_LONGEST_CAUSE = 200
# A shorter value in a URL's query is taken for a setting, like `v=3`.
_SHORTEST_SECRET = 4


class DeliveryFailure(NamedTuple):
    """Why a message was not accepted."""

    cause: str  # holds no secret
    receiver_is_down: bool = False
    holds_up_meter: bool = True  # whether the meter's later messages have to wait for this one


class _Response(aiohttp.ClientResponse):
    """A response that tells an empty body from one that was cut off before its first byte.

    A body of no stated length ends with its connection, and aiohttp takes even a reset for that end.
    """

    _connection_error: OSError | None = None

    async def start(self, connection: Connection) -> aiohttp.ClientResponse:
        self._connection_protocol = connection.protocol
        # aiohttp forgets the error when it releases the connection.
        connection.add_callback(self._note_connection_error)
        return await super().start(connection)

    async def read_answer(self) -> bytes:
        """Return the body. One that is too long is cut a byte past the limit."""
        try:
            return await self.content.readexactly(_LARGEST_ANSWER + 1)
        except asyncio.IncompleteReadError as ended:
            body = ended.partial
        self._note_connection_error()
        has_length = self.content_length is not None or self.status == HTTPStatus.NO_CONTENT
        if self._connection_error and not has_length and not body.strip():
            raise self._connection_error
        return body

    def _note_connection_error(self) -> None:
        assert self._connection_protocol is not None
        error = self._connection_protocol.exception()
        if isinstance(error, OSError):
            self._connection_error = error


def open_session(settings: MdmsSettings) -> aiohttp.ClientSession:
    """Return the HTTP client for a `MessagePoster`. The caller closes it."""
    credentials = settings.deliver_credentials
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=client_tls(settings.deliver_ca)),
        headers={"Authorization": basic_authorization(credentials)} if credentials else None,
        timeout=aiohttp.ClientTimeout(total=settings.deliver_timeout_us / SECOND),
        response_class=_Response,
    )


class MessagePoster:
    """Posts messages to one URL. Credentials are added here, so that the outbox never holds any."""

    def __init__(self, session: aiohttp.ClientSession, url: str, settings: MdmsSettings) -> None:
        self._session = session
        self._url = url
        self._multispeak_header = _multispeak_header_of(settings)
        self._secrets = _secrets_of(url, settings)

    async def post(self, message: QueuedMessage) -> DeliveryFailure | None:
        """Post a message once. Return None only if the answer says that it was taken."""
        try:
            status, answer = await self._exchange(message)
        except (aiohttp.ClientError, HttpProcessingError, OSError) as error:
            return DeliveryFailure(_connection_problem(error), receiver_is_down=True)
        if len(answer) > _LARGEST_ANSWER:
            return DeliveryFailure(f"HTTP {status}, with an answer that is too long to read")
        is_success = 200 <= status < 300
        try:
            refusal = soap.find_refusal(answer) if answer.strip() else None
        except InputError:
            cause = f"HTTP {status}, with an answer that is not SOAP"
            return DeliveryFailure(cause, receiver_is_down=status not in _REFUSING_STATUSES)
        if refusal is not None:
            # A receiver that was built for release 0.1 may lack this method, and then answers with a fault.
            # It has had the same result in the message before, and must go on getting the meter's readings.
            is_fault = status == HTTPStatus.INTERNAL_SERVER_ERROR
            may_lack_method = is_fault and message.name == METER_EVENT_NOTIFICATION
            return DeliveryFailure(self._safe_to_show(refusal), holds_up_meter=not may_lack_method)
        if not is_success:
            return DeliveryFailure(f"HTTP {status}", receiver_is_down=status not in _REFUSING_STATUSES)
        return None

    async def _exchange(self, message: QueuedMessage) -> tuple[int, bytes]:
        """Send a message with its credentials, and return the HTTP status and the answer."""
        envelope = message.envelope
        if message.dialect == MULTISPEAK and self._multispeak_header:
            envelope = with_header_attributes(envelope, self._multispeak_header)
        headers = {"Content-Type": "text/xml; charset=utf-8", "SOAPAction": f'"{message.action}"'}
        # A redirect names an address that is not configured.
        request = self._session.post(self._url, data=envelope, headers=headers, allow_redirects=False)
        async with request as response:
            assert isinstance(response, _Response)
            return response.status, await response.read_answer()

    def _safe_to_show(self, refusal: str) -> str:
        """Make one short line of a receiver's refusal, which may quote the credentials that it was sent."""
        for secret in self._secrets:
            refusal = refusal.replace(secret, HIDDEN)
        one_line = " ".join(without_credentials(refusal).split())
        return printable(one_line[:_LONGEST_CAUSE])


def _multispeak_header_of(settings: MdmsSettings) -> Mapping[str, str]:
    """Return the attributes by which a MultiSpeak receiver knows the sender, as far as they are set."""
    attributes = {
        "UserID": settings.multispeak_user,
        "Pwd": settings.multispeak_password,
        "Company": settings.multispeak_company,
    }
    return {name: value for name, value in attributes.items() if value is not None}


def _secrets_of(url: str, settings: MdmsSettings) -> list[str]:
    """Return the texts that must stay out of the log: the URL's query, and each password in each form.

    The longest comes first, as it may hold a shorter one.
    """
    query = urlsplit(url).query
    in_query = [query, *(value for _, value in parse_qsl(query))]
    secrets = [each for each in in_query if len(each) >= _SHORTEST_SECRET]
    if credentials := settings.deliver_credentials:
        secrets += [basic_authorization(credentials).removeprefix("Basic "), credentials.password]
    if password := settings.multispeak_password:
        as_xml_text = escape(password, quote=False)
        as_xml_attribute = as_xml_text.replace('"', "&quot;")
        # A refusal's text has been stripped, and so has a password at either end of it.
        secrets += [password, password.strip() or password, as_xml_text, as_xml_attribute]
    return sorted(secrets, key=len, reverse=True)


def _connection_problem(error: Exception) -> str:
    """Say what went wrong without aiohttp's words where those can quote the URL, which may hold a secret."""
    if isinstance(error, aiohttp.ClientConnectorError):
        return str(error)
    if isinstance(error, TimeoutError):
        return "the receiver did not answer in time"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return "the connection ended without a whole HTTP answer"
