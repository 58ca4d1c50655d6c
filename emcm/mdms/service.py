"""Puts together the MDMS interfaces of one fleet, and runs them."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import aiohttp

from emcm.kernel.log import Logger
from emcm.links.http_server import serve_http
from emcm.mdms.backend import Backend
from emcm.mdms.cim.messages import CimEncoder
from emcm.mdms.cim.service import CimService
from emcm.mdms.contracts import load_contracts
from emcm.mdms.dispatcher import DialectChannel, Dispatcher
from emcm.mdms.http import SoapHandler, SoapService, server_tls
from emcm.mdms.multispeak.messages import MultiSpeakEncoder
from emcm.mdms.multispeak.service import MultiSpeakService
from emcm.mdms.outbox import CIM, DIALECTS, MULTISPEAK, MdmsOutbox, MessageIds
from emcm.mdms.outbox_publisher import OutboxPublisher
from emcm.mdms.posting import MessagePoster, open_session
from emcm.mdms.settings import MdmsSettings
from emcm.mdms.soap import Envelope, SoapMessage


class MdmsService:
    """The port with both dialects' services, and each dialect's outbox.

    Its owner restores `dispatcher`, subscribes that to the controller's records, and then enters `running`.
    """

    def __init__(self, backend: Backend, settings: MdmsSettings, seed: int, log: Logger) -> None:
        self._backend = backend
        self._settings = settings
        self._log = log
        ids = MessageIds(seed)
        self.outboxes = {dialect: MdmsOutbox(backend.store, dialect) for dialect in DIALECTS}
        cim_encoder = CimEncoder(backend, settings.codes, ids)
        channels = {
            CIM: DialectChannel(
                self.outboxes[CIM],
                cim_encoder,
                settings.deliver_to,
                publishes=settings.deliver_to is not None,
            ),
            MULTISPEAK: DialectChannel(
                self.outboxes[MULTISPEAK],
                MultiSpeakEncoder(backend, ids, sends_meter_events=settings.multispeak_meter_events),
                settings.multispeak_to or settings.deliver_to,
                # Without a URL of its own, MultiSpeak sends only the results of its own requests.
                publishes=settings.multispeak_to is not None,
            ),
        }
        self.dispatcher = Dispatcher(backend, channels)
        cim = CimService(self.dispatcher, cim_encoder, settings.codes, ids)
        multispeak = MultiSpeakService(self.dispatcher, settings.page_size, ids)
        services = {
            "/cim": partial(self._answer, cim.answer),
            "/multispeak": partial(self._answer, multispeak.answer),
        }
        contracts = None if settings.schemas is None else load_contracts(settings.schemas)
        self._handler = SoapHandler(services, settings.credentials, settings.largest_body, contracts)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[str]:
        """Listen and deliver, and yield the port's URL. The fleet's clock has to run throughout."""
        settings = self._settings
        tls = server_tls(settings.tls_cert, settings.tls_key)
        async with (
            open_session(settings) as session,
            serve_http(self._handler.handle, settings.host, settings.port, tls) as url,
        ):
            publishers = self._start_publishers(session)
            try:
                yield url
            finally:
                for publisher in publishers:
                    publisher.cancel()
                await asyncio.gather(*publishers, return_exceptions=True)

    def _start_publishers(self, session: aiohttp.ClientSession) -> list[asyncio.Task[None]]:
        tasks = []
        for channel in self.dispatcher.channels.values():
            if channel.url:
                poster = MessagePoster(session, channel.url, self._settings)
                publisher = OutboxPublisher(channel.outbox, poster, self._log)
                tasks.append(self._backend.store.clock.spawn(publisher.run(), in_wall_time=True))
        return tasks

    async def _answer(self, service: SoapService, envelope: Envelope) -> SoapMessage:
        """Do what every call needs first, in either dialect, and then hand it to its service."""
        self._backend.check_up()
        self.dispatcher.directory.begin_request()
        return await service(envelope)
