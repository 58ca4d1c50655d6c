"""A connection to NATS that reconnects by itself. While it is down, messages are lost, not queued."""

import asyncio
import logging
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress

from nats import errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from emcm.formats.values import printable
from emcm.kernel.errors import UnreachableError
from emcm.kernel.log import Logger
from emcm.kernel.redaction import without_credentials
from emcm.runtime.backhaul.settings import BrokerSettings

# Given a message's subject, after the prefix, and its body. What it returns is the reply.
Handler = Callable[[str, bytes], Awaitable[bytes | None]]

_RETRY_S = 0.5
_TIMEOUT_S = 2
# A broker that takes nothing from a full send buffer for this long is given up, and connected to anew.
_STALL_S = 5
_CONNECTION_ERRORS = (OSError, TimeoutError, errors.Error)
_MOST_HANG_UPS = 3

# asyncio says this of nats-py whenever a broker ends a TLS connection.
logging.getLogger("asyncio").addFilter(lambda record: "eof_received()" not in str(record.msg))


class _HungUpError(Exception):
    """A refusal whose reason was lost, as the connection was reset before it could be read."""


class Broker:
    """One process's connection to the NATS server. Its subjects are all below the fleet's own prefix."""

    def __init__(
        self, settings: BrokerSettings, log: Logger, on_connect: Callable[[], Awaitable[None]]
    ) -> None:
        """`on_connect` is awaited after each connection is made, and has to subscribe anew."""
        self.settings = settings
        self._log = log
        self._on_connect = on_connect
        self._client = Client()
        self._error: Exception | None = None
        self._stalled = False
        self.problem = ""  # why there is no connection, once that is known

    @property
    def connected(self) -> bool:
        return self._client.is_connected and not self._stalled

    @property
    def max_payload(self) -> int:
        return self._client.max_payload

    async def open(self) -> None:
        """Try to connect for the first time. Raises UnreachableError if the broker refuses us.

        A broker that is not there is no error, as it may yet come.
        """
        for _ in range(_MOST_HANG_UPS):
            if await self._connect():
                return
            # One hang-up may be a broker that was stopping.
            if not isinstance(self._error, _HungUpError):
                break
        if fix := _fix_for(self._error):
            raise UnreachableError(f"can't use {self.settings.url}: {self.problem}", fix)

    async def keep_connected(self) -> None:
        """Connect again whenever the connection is down, until this is cancelled."""
        while True:
            await asyncio.sleep(_RETRY_S)
            if not self.connected:
                self._note_problem(self.problem or "the connection was lost")
                await self.close()
                await self._connect()

    async def close(self) -> None:
        if self._client.is_connected:
            await _close(self._client)

    async def subscribe(self, subject: str, handler: Handler) -> None:
        prefix = f"{self.settings.subject}."

        async def handle(message: Msg) -> None:
            reply = await handler(message.subject.removeprefix(prefix), message.data)
            if reply is not None and message.reply:
                await message.respond(reply)

        await self._client.subscribe(prefix + subject, cb=handle)

    async def publish(self, subject: str, body: bytes) -> None:
        if self.connected:
            with suppress(*_CONNECTION_ERRORS):
                await self._client.publish(f"{self.settings.subject}.{subject}", body)
            _raise_if_cancelled()

    async def request(self, subject: str, body: bytes) -> bytes | None:
        """Return the first answer, or None if there is none in time."""
        with suppress(*_CONNECTION_ERRORS):
            return await self._request(subject, body)
        return None

    async def probe(self, subject: str) -> bool | None:
        """Whether anyone answers on a subject. None if someone may listen there, but is silent."""
        try:
            await self._request(subject, b"")
        except errors.NoRespondersError:
            return False
        except _CONNECTION_ERRORS:
            return None
        return True

    async def _request(self, subject: str, body: bytes) -> bytes:
        if not self.connected:
            raise errors.ConnectionClosedError
        try:
            return (await self._client.request(f"{self.settings.subject}.{subject}", body, _TIMEOUT_S)).data
        finally:
            _raise_if_cancelled()

    async def _connect(self) -> bool:
        """Try once to connect and subscribe, and return whether that worked."""
        client = Client()
        self._error = None
        try:
            await client.connect(
                self.settings.url,
                name="emcm",
                tls=self.settings.tls,
                error_cb=self._on_error,
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                connect_timeout=_TIMEOUT_S,
                flush_timeout=_STALL_S,
                ping_interval=5,
                # So it reads the verdict on its credentials before it writes again, which could lose that.
                verbose=True,
                **self.settings.credentials,
            )
            self._client = client
            self._stalled = False
            await self._on_connect()
        except _CONNECTION_ERRORS as error:
            self._error = self._error or error
            if isinstance(self._error, ConnectionError) and client.client_id is not None:
                self._error = _HungUpError("it greets us, and then hangs up")
            self._note_problem(_describe_error(self._error))
            if not isinstance(error, errors.NoServersError):
                await _close(client)
            return False
        if self.problem:
            self._log.warning("the broker is back", nats=self.settings.url)
        self.problem = ""
        return True

    async def _on_error(self, error: Exception) -> None:
        if isinstance(error, errors.FlushTimeoutError):
            self._stalled = True
            self._note_problem("it has stopped reading")
        is_new = repr(error) != repr(self._error)
        if self.connected and is_new and not isinstance(error, errors.UnexpectedEOF):
            self._log.warning("trouble on the backhaul", cause=_describe_error(error))
        self._error = error

    def _note_problem(self, problem: str) -> None:
        if problem != self.problem:
            self._log.warning("no broker; trying on", nats=self.settings.url, cause=problem)
        self.problem = problem


async def _close(client: Client) -> None:
    with suppress(*_CONNECTION_ERRORS):
        await asyncio.wait_for(client.close(), _TIMEOUT_S)


def _raise_if_cancelled() -> None:
    """Raise a cancellation that nats-py has swallowed, as it does while it waits on a full send buffer."""
    task = asyncio.current_task()
    if task is not None and task.cancelling():
        raise asyncio.CancelledError


def _describe_error(error: Exception) -> str:
    if isinstance(error, ConnectionRefusedError):
        return "nothing listens there"
    if isinstance(error, errors.SecureConnWantedError):
        return "it offers no TLS, so it was sent nothing"
    return printable(without_credentials(str(error).removeprefix("nats: ").strip("'"))) or "no answer"


def _fix_for(error: Exception | None) -> str:
    """Return the fix for an error that means that the broker refuses us, and "" for any other."""
    if "authorization" in str(error).lower():
        return "set EMCM_NATS_USER and EMCM_NATS_PASSWORD, or EMCM_NATS_TOKEN"
    if isinstance(error, ssl.SSLError | errors.SecureConnWantedError | _HungUpError):
        return "check --nats-ca, --nats-cert, --nats-key and the server's TLS"
    return ""
