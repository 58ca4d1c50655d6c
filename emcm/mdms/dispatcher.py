"""The link between the dialects and the controller: it sends requests, and fills the outboxes.

A request that was acknowledged owes the caller a result for each endpoint. Each such *pending result* is
stored, so that it outlasts a restart, and is in one of three stages:

| Stage     | Means                                                      | Ends with                        |
| --------- | ---------------------------------------------------------- | -------------------------------- |
| sent      | the controller has the request                             | a reply, an event or a timeout   |
| scheduled | the endpoint has stored the command, to run it later       | the command's event              |
| silent    | the MDMS knows that no answer came, but it may have run    | a late event, or a day with none |

A command's result is taken from its event, which comes even if the controller has restarted meanwhile. The
controller's reply gives the result of a read, and of a command that has had no event.

A result is owed whatever happens to the settings. If its event was stored while no MDMS was served, it is
found at the next start. If its dialect has lost its URL, it waits in the outbox until that has one again.
"""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from emcm.controller.metering import history
from emcm.controller.metering.records import EventRecord
from emcm.controller.metering.reply import RequestReply
from emcm.controller.metering.requests import TIMEOUT_US
from emcm.controller.metering.scaling import Reading
from emcm.kernel.clock import DAY, MINUTE, SECOND, Timer
from emcm.kernel.store import Journal
from emcm.mdms.backend import Backend, MeterDirectory
from emcm.mdms.outbox import MdmsOutbox, OutgoingMessage
from emcm.mdms.requests import NO_ANSWER_STATUSES, MdmsRequest, MessageEncoder, RequestOutcome
from emcm.mdms.stored import PENDING_RESULTS
from emcm.protocols.pb import metering_pb2 as pb

# The stages, as they are stored.
_SENT = "sent"
_SCHEDULED = "scheduled"
_SILENT = "silent"

_COMMAND_EVENTS = ("relay", "demand_reset", "season", "price_signal")

_Key = tuple[int, int]  # the controller's id for a request, and an endpoint


class DialectChannel(NamedTuple):
    """The way to the MDMS in one dialect."""

    outbox: MdmsOutbox
    encoder: MessageEncoder
    url: str | None  # without one, its outbox is not delivered
    publishes: bool  # whether it carries readings and events too, and not only results


@dataclass(slots=True)
class _PendingResult:
    """One endpoint's result, which is owed to the MDMS."""

    request: MdmsRequest
    stage: str
    timer: Timer | None = None
    # Before the commit, a controller that restarts has not sent the request, and gives its id to another.
    is_committed: bool = True

    def on_commit(self) -> None:
        self.is_committed = True


class Dispatcher:
    """Sends the dialects' requests, and subscribes to the readings and events that the controller stores."""

    def __init__(self, backend: Backend, channels: Mapping[str, DialectChannel]) -> None:
        self.backend = backend
        self.directory = MeterDirectory(backend)
        self._all_channels = channels
        # Only these take requests whose results follow.
        self.channels = {dialect: channel for dialect, channel in channels.items() if channel.url}
        self.clock = backend.store.clock
        self._journal = Journal(backend.store)
        self._publishing = [channel for channel in channels.values() if channel.publishes]
        self._pending: dict[_Key, _PendingResult] = {}

    async def restore(self) -> None:
        """Take up the outboxes and the pending results of an earlier run."""
        for channel in self._all_channels.values():
            await channel.outbox.restore()
        for request_id, endpoint, stage, stored in await self.backend.store.read(PENDING_RESULTS.select):
            self._pending[request_id, endpoint] = _PendingResult(MdmsRequest.from_json(stored), stage)
        if self._pending:
            await self._take_missed_results()
        for key, pending in self._pending.items():
            self._restart_timer(key, pending)

    async def _take_missed_results(self) -> None:
        """Send the results of commands that ended while nobody subscribed, as during `simulate`."""
        request_ids = {request_id for request_id, _ in self._pending}
        for event in await history.events_of_requests(self.backend.store, request_ids):
            if self._is_pending_result(event):
                self._take_result_event(self._journal, event)

    def _restart_timer(self, key: _Key, pending: _PendingResult) -> None:
        """Set the timer that ends the stage of a result from an earlier run, if its stage has one."""
        _, endpoint = key
        if pending.stage == _SCHEDULED and endpoint not in self.backend.endpoints:
            # The endpoint has left the fleet, so its event will never come.
            pending.stage = _SENT
        if pending.stage == _SILENT:
            pending.timer = self.clock.call_later(DAY, self._delete, self._journal, key)
        elif pending.stage == _SENT:
            # The controller has forgotten the request, but a command's result may still come.
            until_us = max(pending.request.until_us, self.clock.now_us + TIMEOUT_US)
            pending.timer = self.clock.call_at(until_us, self._give_up, key)

    # Sending requests

    async def send_and_wait(self, addresses: Sequence[int], request: pb.Request) -> list[RequestOutcome]:
        """Send a request, and return one outcome for each endpoint, in the order of `addresses`."""
        unique_addresses = list(dict.fromkeys(addresses))
        all_replied = asyncio.get_running_loop().create_future()
        outcomes: dict[int, RequestOutcome] = {}

        def on_reply(reply: RequestReply) -> None:
            outcomes[reply.endpoint] = RequestOutcome.from_reply(reply, self.clock.now_us)
            if len(outcomes) == len(unique_addresses):
                self.clock.wake(all_replied)

        if unique_addresses:
            self.backend.start(unique_addresses, request, on_reply, None)
            await all_replied
        return [outcomes[address] for address in unique_addresses]

    def submit(self, addresses: Sequence[int], request: pb.Request, mdms_request: MdmsRequest) -> None:
        """Send a request whose results go to the outbox. Await `committed` before acknowledging it.

        If the dialect has no URL, the request is sent and its results are not followed.
        """
        unique_addresses = list(dict.fromkeys(addresses))
        if not unique_addresses:
            return
        if request.HasField("end"):
            # Until then it may still run, so silence is no failure yet.
            mdms_request = replace(mdms_request, until_us=request.end * SECOND + MINUTE)
        timeout_us = mdms_request.until_us - self.clock.now_us if mdms_request.until_us else None
        keys: dict[int, _Key] = {}  # filled below, once the request has its id
        request_id = self.backend.start(unique_addresses, request, partial(self._on_reply, keys), timeout_us)
        if mdms_request.dialect not in self.channels:
            return
        for address in unique_addresses:
            key = request_id, address
            keys[address] = key
            pending = _PendingResult(mdms_request, _SENT, is_committed=False)
            self._pending[key] = pending
            self._save(self._journal, key, _SENT)
            self._journal.then(pending.on_commit)

    async def committed(self) -> None:
        """Wait until all that was submitted is on the disk."""
        await self.backend.store.settled()
        await self.backend.store.flush()

    # What the controller reports. A message is queued in `journal`, so it commits with the record itself.

    def on_readings(self, journal: Journal, readings: Sequence[Reading]) -> None:
        if published := list(filter(is_published, readings)):
            self.publish_readings(journal, published)

    def on_event(self, journal: Journal, event: EventRecord) -> None:
        """Publish an event, or take it as a pending result if it is about a command of the MDMS."""
        if self._is_pending_result(event):
            self._take_result_event(journal, event)
        else:
            self.publish_event(journal, event, self.backend.device(event.endpoint).serial)

    def publish_readings(self, journal: Journal, readings: Sequence[Reading]) -> int:
        """Queue one endpoint's readings in each dialect that publishes. Return the number of messages."""
        return self._publish(journal, readings[0].endpoint, lambda encoder: encoder.encode_readings(readings))

    def publish_event(self, journal: Journal, event: EventRecord, serial: str) -> int:
        """Likewise queue an event of the meter with that serial."""
        return self._publish(journal, event.endpoint, lambda encoder: encoder.encode_event(event, serial))

    def _publish(
        self, journal: Journal, endpoint: int, encode: Callable[[MessageEncoder], OutgoingMessage | None]
    ) -> int:
        queued = 0
        for channel in self._publishing:
            if message := encode(channel.encoder):
                channel.outbox.put(journal, endpoint, message)
                queued += 1
        return queued

    def _is_pending_result(self, event: EventRecord) -> bool:
        return event.name in _COMMAND_EVENTS and _key_of(event) in self._pending

    def _take_result_event(self, journal: Journal, event: EventRecord) -> None:
        status = str(event.detail.get("status"))
        if status == "SCHEDULED":
            self._mark_scheduled(journal, _key_of(event))
        else:
            outcome = RequestOutcome(event.endpoint, event.time_us, status, event.detail.get("reason", ""))
            self._send_result(journal, _key_of(event), outcome)

    def _on_reply(self, keys: Mapping[int, _Key], reply: RequestReply) -> None:
        """Take the controller's reply as the result, unless a command's event has given that already."""
        key = keys.get(reply.endpoint)
        if key not in self._pending or self._pending[key].stage != _SENT:
            return
        if reply.status == "SCHEDULED":
            self._mark_scheduled(self._journal, key)
        else:
            self._send_result(self._journal, key, RequestOutcome.from_reply(reply, self.clock.now_us))

    # The stages of a pending result

    def _give_up(self, key: _Key) -> None:
        """Report that a request from before a restart has had no answer."""
        if key in self._pending and self._pending[key].stage == _SENT:
            _, endpoint = key
            reason = "the controller restarted; the request may have run"
            outcome = RequestOutcome(endpoint, self.clock.now_us, "NO_RESPONSE", reason)
            self._send_result(self._journal, key, outcome)

    def _mark_scheduled(self, journal: Journal, key: _Key) -> None:
        self._save(journal, key, _SCHEDULED)
        self.clock.cancel(self._pending[key].timer)

    def _send_result(self, journal: Journal, key: _Key, outcome: RequestOutcome) -> None:
        """Put a result in the outbox. If no answer came, go on waiting a day for a late one."""
        pending = self._pending[key]
        channel = self._all_channels[pending.request.dialect]
        for message in channel.encoder.encode_outcome(pending.request, outcome):
            channel.outbox.put(journal, outcome.endpoint, message)
        if outcome.status in NO_ANSWER_STATUSES and pending.is_committed:
            self._save(journal, key, _SILENT)
            pending.timer = self.clock.call_later(DAY, self._delete, self._journal, key)
        else:
            self._delete(journal, key)

    def _save(self, journal: Journal, key: _Key, stage: str) -> None:
        pending = self._pending[key]
        pending.stage = stage
        journal.put(PENDING_RESULTS, (*key, stage, pending.request.to_json()))

    def _delete(self, journal: Journal, key: _Key) -> None:
        journal.delete(PENDING_RESULTS, key)
        # A controller that stops before the commit receives the result again, and then needs the entry.
        journal.then(self._drop_from_memory, key)

    def _drop_from_memory(self, key: _Key) -> None:
        if pending := self._pending.pop(key, None):
            self.clock.cancel(pending.timer)


def is_published(reading: Reading) -> bool:
    """Whether a reading goes to the MDMS unasked. Registers that were read on demand go only to who asked."""
    return reading.source != "on_demand"


def _key_of(event: EventRecord) -> _Key:
    return event.detail.get("request", -1), event.endpoint
