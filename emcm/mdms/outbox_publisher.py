"""Posting an outbox's messages to the MDMS, which is called the receiver here, until it has accepted each.

The publisher works in rounds. A round starts at the oldest message, and then follows the new ones. It ends
when the receiver is found to be down, or when the messages that it refused are due for another try. The pause
before such a try doubles, up to a limit, until all is well again.

The receiver is another program, so these pauses are in wall time and not in the fleet's.
"""

import asyncio
import os
from collections.abc import Sequence
from contextlib import suppress
from urllib.parse import parse_qsl, urlsplit

import aiohttp
from structlog.typing import FilteringBoundLogger

from emcm.formats.values import printable
from emcm.kernel.errors import InputError
from emcm.kernel.redaction import HIDDEN, without_credentials
from emcm.mdms import soap
from emcm.mdms.http import basic_authorization
from emcm.mdms.outbox import MdmsOutbox, QueuedMessage
from emcm.mdms.settings import Credentials

_METERS_AT_ONCE = 8
_PAGE_SIZE = 512  # the messages that are read from the outbox at a time
_FIRST_PAUSE_S = 0.2
_LONGEST_PAUSE_S = 5.0
_LARGEST_ANSWER = 1 << 20
# These HTTP statuses refuse one message. Any other failure with no SOAP refusal means the receiver is down.
_REFUSING_STATUSES = (400, 413, 500)
# A shorter value in a URL's query is taken for a setting, like `v=3`.
_SHORTEST_SECRET = 4


class _ReceiverDownError(Exception):
    """The receiver takes nothing at present."""


class OutboxPublisher:
    """Delivers one outbox, each meter's messages in order. A refused message holds up only that meter's."""

    def __init__(
        self,
        outbox: MdmsOutbox,
        session: aiohttp.ClientSession,
        url: str,
        credentials: Credentials | None,
        log: FilteringBoundLogger,
    ) -> None:
        self._outbox = outbox
        self._session = session
        self._url = url
        self._secrets = _secrets_of(url, credentials)
        self._log = log.bind(dialect=outbox.dialect)
        self._queued = asyncio.Event()
        outbox.on_queued = self._queued.set
        self._held_endpoints: set[int] = set()  # those with a message that was refused in this round
        self._pause_s = _FIRST_PAUSE_S
        self._warnings_logged: set[str] = set()

    async def run(self) -> None:
        """Deliver messages until the task is cancelled."""
        while True:
            try:
                await self._run_round()
            except _ReceiverDownError as error:
                self._warn("the receiver is down; messages wait in the outbox", str(error))
                await asyncio.sleep(self._pause_s)
            self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)
            await self._outbox.removals_committed()

    async def _run_round(self) -> None:
        """Deliver from the oldest message on, until it is time to try those that were refused again."""
        loop = asyncio.get_running_loop()
        last_number = 0
        retry_at: float | None = None
        self._held_endpoints.clear()
        while True:
            self._queued.clear()
            page = await self._outbox.read_after(last_number, _PAGE_SIZE)
            await self._deliver_page(page)
            if page:
                last_number = page[-1].number
            if self._held_endpoints and retry_at is None:
                retry_at = loop.time() + self._pause_s
            if len(page) == _PAGE_SIZE:
                continue
            if retry_at is None:
                # Every message has been accepted.
                self._pause_s = _FIRST_PAUSE_S
                self._warnings_logged.clear()
            elif loop.time() >= retry_at:
                return
            with suppress(TimeoutError):
                async with asyncio.timeout_at(retry_at):
                    await self._queued.wait()

    async def _deliver_page(self, page: Sequence[QueuedMessage]) -> None:
        """Deliver messages through a few senders, each taking all of one meter's and then another's."""
        by_meter: dict[int, list[QueuedMessage]] = {}
        for queued in page:
            by_meter.setdefault(queued.endpoint, []).append(queued)
        meters_left = iter(by_meter.values())

        async def sender() -> None:
            for of_meter in meters_left:
                for queued in of_meter:
                    if queued.endpoint not in self._held_endpoints:
                        await self._deliver(queued)

        # Every sender ends before an error is raised, so none is still sending when the next round starts.
        senders = [sender() for _ in range(_METERS_AT_ONCE)]
        for error in await asyncio.gather(*senders, return_exceptions=True):
            if error is not None:
                raise error

    async def _deliver(self, queued: QueuedMessage) -> None:
        """Post a message. Remove it if it is accepted, and hold its meter's messages if it is refused."""
        status, answer = await self._post(queued)
        is_success = 200 <= status < 300
        try:
            refusal = soap.find_refusal(answer) if answer.strip() else None
        except InputError:
            # A sign-in page, or an answer that is cut short, does not say that the message was taken.
            refusal = "the answer is not SOAP, or is too long to read" if is_success else None
        if refusal is None and is_success:
            self._outbox.remove(queued.number)
        elif refusal is None and status not in _REFUSING_STATUSES:
            raise _ReceiverDownError(f"HTTP {status}")
        else:
            self._held_endpoints.add(queued.endpoint)
            cause = printable(self._without_secrets(refusal or f"HTTP {status}")[:200])
            self._warn("a message was refused, and its meter's wait", cause, endpoint=queued.endpoint)

    def _without_secrets(self, text: str) -> str:
        """Hide our credentials in a receiver's fault, which may quote what it was sent."""
        for secret in self._secrets:
            text = text.replace(secret, HIDDEN)
        return without_credentials(text)

    async def _post(self, queued: QueuedMessage) -> tuple[int, bytes]:
        """Return the HTTP status and the answer, cut at `_LARGEST_ANSWER`. Raises _ReceiverDownError."""
        headers = {"Content-Type": "text/xml; charset=utf-8", "SOAPAction": f'"{queued.action}"'}
        try:
            # A redirect names an address that is not configured.
            async with self._session.post(
                self._url, data=queued.envelope, headers=headers, allow_redirects=False
            ) as response:
                try:
                    return response.status, await response.content.readexactly(_LARGEST_ANSWER)
                except asyncio.IncompleteReadError as ended:
                    return response.status, ended.partial
        except (aiohttp.ClientError, OSError) as error:
            raise _ReceiverDownError(_connection_problem(error)) from None

    def _warn(self, warning: str, cause: str, **more: int) -> None:
        """Log a warning, unless it has been logged since all was last well."""
        if warning not in self._warnings_logged:
            self._warnings_logged.add(warning)
            self._log.warning(warning, cause=cause, **more)


def _secrets_of(url: str, credentials: Credentials | None) -> list[str]:
    """Return the texts that must stay out of the log: the URL's query, and the password in both forms."""
    query = urlsplit(url).query
    in_query = [query, *(value for _, value in parse_qsl(query))]
    secrets = [each for each in in_query if len(each) >= _SHORTEST_SECRET]
    if credentials is not None:
        secrets += [basic_authorization(credentials).removeprefix("Basic "), credentials.password]
    return secrets


def _connection_problem(error: aiohttp.ClientError | OSError) -> str:
    """Say what went wrong without aiohttp's words where those can quote the URL, which may hold a secret."""
    if isinstance(error, aiohttp.ClientConnectorError):
        return str(error)
    if isinstance(error, TimeoutError):
        return "it did not answer in time"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return "the connection ended without a whole HTTP answer"
