"""The interfaces of one fleet, put together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import aiohttp
from structlog.typing import FilteringBoundLogger

from emcm.links.http_server import serve_http
from emcm.mdms.backend import Backend
from emcm.mdms.cim.messages import CimMessages
from emcm.mdms.cim.service import CimService
from emcm.mdms.dispatcher import DialectChannel, Dispatcher
from emcm.mdms.http import Answerer, SoapHandler, basic, client_tls, server_tls
from emcm.mdms.multispeak.messages import MultiSpeakMessages
from emcm.mdms.multispeak.service import MultiSpeakService
from emcm.mdms.outbox import CIM, MULTISPEAK, MdmsOutbox, MessageIds
from emcm.mdms.outbox_publisher import OutboxPublisher
from emcm.mdms.settings import MdmsSettings
from emcm.mdms.soap import Envelope, SoapMessage

_RECEIVER_WAIT_S = 30


class MdmsService:
    def __init__(
        self, backend: Backend, settings: MdmsSettings, seed: int, log: FilteringBoundLogger
    ) -> None:
        self._backend, self._settings, self._log = backend, settings, log
        ids, channels = MessageIds(seed), {}
        cim = CimMessages(backend, settings.codes, ids)
        self._urls = {CIM: settings.deliver_to, MULTISPEAK: settings.multispeak_to or settings.deliver_to}
        if self._urls[CIM]:
            channels[CIM] = DialectChannel(MdmsOutbox(backend.store, CIM), cim, publishes=True)
        if self._urls[MULTISPEAK]:
            outbox, wording = MdmsOutbox(backend.store, MULTISPEAK), MultiSpeakMessages(backend, ids)
            channels[MULTISPEAK] = DialectChannel(
                outbox, wording, publishes=settings.multispeak_to is not None
            )
        self.dispatcher = Dispatcher(backend, channels)
        answerers = {
            "/cim": CimService(self.dispatcher, cim, settings.codes, ids).answer,
            "/multispeak": MultiSpeakService(self.dispatcher, settings.page_size, ids).answer,
        }
        guarded = {path: partial(self._answer, answer) for path, answer in answerers.items()}
        self._door = SoapHandler(guarded, settings.credentials, settings.largest_body)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[str]:
        """Listen and deliver, and give the URL. The fleet's clock has to run throughout."""
        settings, clock = self._settings, self._backend.store.clock
        tls, credentials = server_tls(settings.tls_cert, settings.tls_key), settings.deliver_credentials
        async with (
            aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(ssl=client_tls(settings.deliver_ca)),
                headers={"Authorization": basic(credentials)} if credentials else None,
                timeout=aiohttp.ClientTimeout(total=_RECEIVER_WAIT_S),
            ) as session,
            serve_http(self._door.handle, settings.host, settings.port, tls) as url,
        ):
            couriers = [
                clock.spawn(
                    OutboxPublisher(channel.outbox, session, to, credentials, self._log).run(),
                    in_wall_time=True,
                )
                for dialect, channel in self.dispatcher.channels.items()
                if (to := self._urls[dialect])
            ]
            try:
                yield url
            finally:
                for courier in couriers:
                    courier.cancel()
                await asyncio.gather(*couriers, return_exceptions=True)

    async def _answer(self, answer: Answerer, envelope: Envelope) -> SoapMessage:
        self._backend.check_up()
        self.dispatcher.directory.begin_request()
        return await answer(envelope)
