"""Carries an outbox to its receiver. A receiver lives in wall time, so this does too."""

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
from emcm.mdms.http import basic
from emcm.mdms.outbox import MdmsOutbox, QueuedMessage
from emcm.mdms.settings import Credentials

LANES = 8
_PAGE = 512
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.2, 5.0
_LARGEST_ANSWER = 1 << 20
_TOO_LARGE = 413
# A shorter value in a URL's query is taken for a setting, like `v=3`.
_SHORTEST_SECRET = 4


class _DownError(Exception):
    """The receiver takes nothing at present."""


class OutboxPublisher:
    """Each meter's messages go one at a time, in order. One that is refused holds up only that meter's."""

    def __init__(
        self,
        outbox: MdmsOutbox,
        session: aiohttp.ClientSession,
        url: str,
        credentials: Credentials | None,
        log: FilteringBoundLogger,
    ) -> None:
        self._outbox, self._session, self._url = outbox, session, url
        self._secrets = _secrets_of(url, credentials)
        self._log = log.bind(dialect=outbox.dialect)
        self._queued = asyncio.Event()
        outbox.on_queued = self._queued.set
        self._held: set[int] = set()
        self._pause_s = _FIRST_PAUSE_S
        self._said: set[str] = set()

    async def run(self) -> None:
        while True:
            try:
                await self._round()
            except _DownError as error:
                self._warn("the receiver is down; messages wait in the outbox", str(error))
                await asyncio.sleep(self._pause_s)
            self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)
            await self._outbox.settled()

    async def _round(self) -> None:
        """From the oldest message on, until it is time to try those that were refused again."""
        loop, last, again_at = asyncio.get_running_loop(), 0, None
        self._held.clear()
        while True:
            self._queued.clear()
            page = await self._outbox.after(last, _PAGE)
            await self._carry(page)
            last = page[-1].number if page else last
            if self._held and again_at is None:
                again_at = loop.time() + self._pause_s
            if len(page) == _PAGE:
                continue
            if again_at is None:
                self._pause_s = _FIRST_PAUSE_S
                self._said.clear()
            elif loop.time() >= again_at:
                return
            with suppress(TimeoutError):
                async with asyncio.timeout_at(again_at):
                    await self._queued.wait()

    async def _carry(self, page: Sequence[QueuedMessage]) -> None:
        by_meter: dict[int, list[QueuedMessage]] = {}
        for queued in page:
            by_meter.setdefault(queued.endpoint, []).append(queued)
        meters = iter(by_meter.values())

        async def lane() -> None:
            for own in meters:
                for queued in own:
                    if queued.endpoint not in self._held:
                        await self._deliver(queued)

        # Every lane ends before an error is raised, so none is still sending when the next round starts.
        for error in await asyncio.gather(*(lane() for _ in range(LANES)), return_exceptions=True):
            if error is not None:
                raise error

    async def _deliver(self, queued: QueuedMessage) -> None:
        status, answer = await self._post(queued)
        is_success = 200 <= status < 300
        try:
            refusal = soap.refusal(answer) if answer.strip() else None
        except InputError:
            # A sign-in page, or an answer that is cut short, does not say that the message was taken.
            refusal = "the answer is not SOAP, or is too long to read" if is_success else None
        if refusal is None and is_success:
            self._outbox.remove(queued.number)
        elif refusal is None and status not in (400, _TOO_LARGE, 500):
            raise _DownError(f"HTTP {status}")
        else:
            self._held.add(queued.endpoint)
            cause = printable(self._without_secrets(refusal or f"HTTP {status}")[:200])
            self._warn("a message was refused, and its meter's wait", cause, endpoint=queued.endpoint)

    def _without_secrets(self, text: str) -> str:
        """A receiver's fault may quote what it was sent."""
        for secret in self._secrets:
            text = text.replace(secret, HIDDEN)
        return without_credentials(text)

    async def _post(self, queued: QueuedMessage) -> tuple[int, bytes]:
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
            raise _DownError(_connection_problem(error)) from None

    def _warn(self, what: str, cause: str, **more: int) -> None:
        """Once, until all is well again."""
        if what not in self._said:
            self._said.add(what)
            self._log.warning(what, cause=cause, **more)


def _secrets_of(url: str, credentials: Credentials | None) -> list[str]:
    query = urlsplit(url).query
    in_query = [query, *(value for _, value in parse_qsl(query))]
    secrets = [each for each in in_query if len(each) >= _SHORTEST_SECRET]
    if credentials is not None:
        secrets += [basic(credentials).removeprefix("Basic "), credentials.password]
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
