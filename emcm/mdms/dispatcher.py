"""Between the interfaces and the controller: sends requests, and puts what follows in the outboxes."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from emcm.controller.metering.records import EventRecord
from emcm.controller.metering.requests import TIMEOUT_US, RequestReply
from emcm.controller.metering.scaling import Reading
from emcm.kernel.clock import DAY, MINUTE, SECOND, Timer
from emcm.kernel.store import Journal
from emcm.mdms.backend import Backend, MeterDirectory
from emcm.mdms.outbox import MdmsOutbox, OutgoingMessage
from emcm.mdms.requests import SILENCE, MdmsRequest, MessageEncoder, RequestOutcome
from emcm.mdms.stored import PROMISES
from emcm.protocols.pb import metering_pb2 as pb

# A promise's stages. After a silence it is kept for a while, as the command may yet turn out to have run.
_SENT, _SCHEDULED, _SILENT = "sent", "scheduled", "silent"
_COMMAND_EVENTS = ("relay", "demand_reset", "season", "price_signal")

_Key = tuple[int, int]  # a request's id, and an endpoint


class DialectChannel(NamedTuple):
    outbox: MdmsOutbox
    wording: MessageEncoder
    publishes: bool  # whether it also carries what nobody asked for


@dataclass(slots=True)
class _PendingResult:
    errand: MdmsRequest
    stage: str
    timer: Timer | None = None
    # Until then, a controller that restarts has not sent the request, and gives its id to another.
    is_committed: bool = True

    def on_commit(self) -> None:
        self.is_committed = True


class Dispatcher:
    def __init__(self, backend: Backend, channels: Mapping[str, DialectChannel]) -> None:
        self.backend, self.directory, self.channels = backend, MeterDirectory(backend), channels
        self.clock, self._journal = backend.store.clock, Journal(backend.store)
        self._publishing = [channel for channel in channels.values() if channel.publishes]
        self._promises: dict[_Key, _PendingResult] = {}

    async def restore(self) -> None:
        for channel in self.channels.values():
            await channel.outbox.restore()
        for request, endpoint, stage, errand in await self.backend.store.read(PROMISES.select):
            key, promise = (request, endpoint), _PendingResult(MdmsRequest.from_json(errand), stage)
            self._promises[key] = promise
            if stage == _SILENT:
                promise.timer = self.clock.call_later(DAY, self._forget, self._journal, key)
            elif stage == _SENT:
                # The controller has forgotten it, but a command's result may still come.
                until_us = max(promise.errand.until_us, self.clock.now_us + TIMEOUT_US)
                promise.timer = self.clock.call_at(until_us, self._give_up, key)

    async def ask(self, addresses: Sequence[int], request: pb.Request) -> list[RequestOutcome]:
        """For an answer in the same call. The outcomes are in the order of `addresses`, each once."""
        wanted, done = list(dict.fromkeys(addresses)), asyncio.get_running_loop().create_future()
        outcomes: dict[int, RequestOutcome] = {}

        def hear(reply: RequestReply) -> None:
            outcomes[reply.endpoint] = RequestOutcome.of(reply, self.clock.now_us)
            if len(outcomes) == len(wanted):
                self.clock.wake(done)

        if wanted:
            self.backend.start(wanted, request, hear, None)
            await done
        return [outcomes[address] for address in wanted]

    def promise(self, addresses: Sequence[int], request: pb.Request, errand: MdmsRequest) -> None:
        """Each endpoint's outcome will go to the outbox. Await `committed` before saying so."""
        wanted, now_us = list(dict.fromkeys(addresses)), self.clock.now_us
        if request.HasField("end"):
            # Until then it may still run, so silence is no failure yet.
            errand = replace(errand, until_us=request.end * SECOND + MINUTE)
        keys: dict[int, _Key] = {}
        timeout_us = errand.until_us - now_us if errand.until_us else None
        id_ = self.backend.start(wanted, request, partial(self._hear, keys), timeout_us) if wanted else 0
        for address in wanted if errand.dialect in self.channels else ():
            key = keys[address] = id_, address
            promise = self._promises[key] = _PendingResult(errand, _SENT, is_committed=False)
            self._save(self._journal, key, _SENT)
            self._journal.then(promise.on_commit)

    async def committed(self) -> None:
        await self.backend.store.settled()
        await self.backend.store.flush()

    def on_readings(self, journal: Journal, readings: Sequence[Reading]) -> None:
        # Registers that were read on demand go only to whoever asked.
        if kept := [each for each in readings if each.source != "on_demand"]:
            for outbox, wording, _ in self._publishing:
                _post(outbox, journal, kept[0].endpoint, wording.of_readings(kept))

    def on_event(self, journal: Journal, event: EventRecord) -> None:
        key, status = (event.detail.get("request", -1), event.endpoint), event.detail.get("status")
        if event.name not in _COMMAND_EVENTS or key not in self._promises:
            for outbox, wording, _ in self._publishing:
                _post(outbox, journal, event.endpoint, wording.of_event(event))
        elif status == "SCHEDULED":
            self._schedule(journal, key)
        else:
            reason = event.detail.get("reason", "")
            self._tell(journal, key, RequestOutcome(event.endpoint, event.time_us, str(status), reason))

    def _hear(self, keys: Mapping[int, _Key], reply: RequestReply) -> None:
        """A command's result has been told by now, from its event, unless there was none."""
        if (key := keys.get(reply.endpoint)) in self._promises and self._promises[key].stage == _SENT:
            if reply.status == "SCHEDULED":
                self._schedule(self._journal, key)
            else:
                self._tell(self._journal, key, RequestOutcome.of(reply, self.clock.now_us))

    def _give_up(self, key: _Key) -> None:
        if key in self._promises and self._promises[key].stage == _SENT:
            reason = "the controller restarted; the request may have run"
            self._tell(self._journal, key, RequestOutcome(key[1], self.clock.now_us, "NO_RESPONSE", reason))

    def _schedule(self, journal: Journal, key: _Key) -> None:
        self._save(journal, key, _SCHEDULED)
        self.clock.cancel(self._promises[key].timer)

    def _tell(self, journal: Journal, key: _Key, outcome: RequestOutcome) -> None:
        promise = self._promises[key]
        if channel := self.channels.get(promise.errand.dialect):
            _post(channel.outbox, journal, key[1], channel.wording.of_outcome(promise.errand, outcome))
        if outcome.status in SILENCE and promise.is_committed:
            self._save(journal, key, _SILENT)
            promise.timer = self.clock.call_later(DAY, self._forget, self._journal, key)
        else:
            self._forget(journal, key)

    def _save(self, journal: Journal, key: _Key, stage: str) -> None:
        promise = self._promises[key]
        promise.stage = stage
        journal.put(PROMISES, (*key, stage, promise.errand.to_json()))

    def _forget(self, journal: Journal, key: _Key) -> None:
        journal.delete(PROMISES, key)
        # A controller that stops before the commit hears the result again, and then needs the promise.
        journal.then(self._drop, key)

    def _drop(self, key: _Key) -> None:
        if promise := self._promises.pop(key, None):
            self.clock.cancel(promise.timer)


def _post(outbox: MdmsOutbox, journal: Journal, endpoint: int, letter: OutgoingMessage | None) -> None:
    if letter is not None:
        outbox.put(journal, endpoint, letter)
