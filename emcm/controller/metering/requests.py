"""Requests to endpoints, from the sending to the reply. One that fails is never sent again.

`emcm.protocols.requests` says what each kind of request is. Here they are all treated by these rules:

- Every endpoint gets exactly one reply: its answer, or a status from the controller if none comes in time.
- A request to several endpoints of one access point is a multicast. Only pings go singly.
- A read that is identical to an open one is not sent. It shares that one's reply.
- A request is held while an earlier one of its kind is undelivered, and for at most `RequestPolicy.hold_us`.
  Pings and firmware are never held.
- A command that has no end time gets one, so that it can't run arbitrarily late. Firmware and the kinds that
  can be scheduled don't.

Open requests live in memory only, so a restart of the controller fails them all.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from emcm.controller.downlink import Counters, GroupMessage
from emcm.controller.metering.meter_registry import MeterRegistry, RequestPolicy
from emcm.controller.metering.reply import ReplyListener, RequestReply
from emcm.controller.metering.scaling import Reading
from emcm.kernel.clock import MINUTE, SECOND, Timer
from emcm.links.usp.transfer import TransferEvent
from emcm.protocols.metering import DATAGRAMS, MeteringDatagram, encode_datagram
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.requests import RequestKind, is_command, kind_of
from emcm.protocols.usp.frames import FIRMWARE

TIMEOUT_US = 5 * MINUTE
PING_TIMEOUT_US = 20 * SECOND
_PING_AGAIN_US = 4 * SECOND
# A group's answers share the uplink, so each member adds this many of the radio's slots to the timeout.
_SLOTS_PER_ANSWER = 10


@dataclass(slots=True, eq=False)
class PendingRequest:
    """A request to one endpoint that has no reply yet."""

    address: int
    request: pb.Request
    kind: RequestKind
    # What all its endpoints are sent. None for pings and firmware, which travel in ways of their own.
    message: GroupMessage | None
    # The request's bytes before it got an id, by which an identical read is known.
    # None if no other may share its reply: it is a command, or its answer has come.
    sharing_key: bytes | None
    began_us: int
    listeners: list[ReplyListener] = field(default_factory=list)
    timer: Timer | None = None  # gives it up
    sent: bool = False
    delivered: bool = False


class RequestTracker:
    """Sends requests, and matches answers to them. `MeteringOperations` has the checks that come first."""

    def __init__(
        self,
        registry: MeterRegistry,
        counters: Counters,
        policy: RequestPolicy,
        send_firmware: Callable[[int, pb.Request], None],
    ) -> None:
        self._registry = registry
        self._clock = registry.clock
        self._counters = counters
        self._policy = policy
        self._send_firmware = send_firmware
        self._open: dict[int, list[PendingRequest]] = {}  # by address, the oldest first
        # The address and the kind's field of each request whose transfer has not ended.
        self._in_transit: set[tuple[int, str]] = set()

    def halt(self) -> None:
        """Fail every open request, as the controller is stopping."""
        everything = [pending for requests in self._open.values() for pending in requests]
        for pending in everything:
            self._fail(pending, pb.NO_RESPONSE, "the controller restarted; the request may have run")

    async def ask(
        self, addresses: Sequence[int], request: pb.Request, timeout_us: int | None = None
    ) -> dict[int, RequestReply]:
        """Send a request, and return each endpoint's reply in id order."""
        wanted = sorted(set(addresses))
        replies: dict[int, RequestReply] = {}
        done = asyncio.get_running_loop().create_future()

        def on_reply(reply: RequestReply) -> None:
            replies[reply.endpoint] = reply
            if len(replies) == len(wanted):
                self._clock.wake(done)

        self.start(wanted, request, on_reply, timeout_us)
        if wanted:
            await done
        return {address: replies[address] for address in wanted}

    def start(
        self,
        addresses: Sequence[int],
        given: pb.Request,
        on_reply: ReplyListener,
        timeout_us: int | None = None,
    ) -> int:
        """Send a copy of a request to these endpoints, and return the id that it gets.

        `on_reply` is called once for each endpoint. If an answer came, it is committed by then.
        """
        assert given.WhichOneof("kind") is not None
        kind = kind_of(given)
        now_us = self._clock.now_us
        is_read = not is_command(given)
        sharing_key = given.SerializeToString() if is_read else None
        request = pb.Request()
        request.CopyFrom(given)
        request.id = self._counters.take("request")
        until_us = now_us + (timeout_us or self._default_timeout_us(kind, addresses))

        needs_end = not is_read and not kind.is_scheduled and kind.stream != FIRMWARE
        if needs_end and not request.HasField("end"):
            end_us = now_us + self._policy.relay_deadline_us if kind.field == "relay" else until_us
            request.end = end_us // SECOND

        message = None
        if kind.stream not in (DATAGRAMS, FIRMWARE):
            message = self._registry.group_message(addresses, kind.stream, request)
        for address in addresses:
            others = self._open.setdefault(address, [])
            identical = next((each for each in others if is_read and each.sharing_key == sharing_key), None)
            if identical is not None:
                identical.listeners.append(on_reply)
                continue
            pending = PendingRequest(address, request, kind, message, sharing_key, now_us, [on_reply])
            others.append(pending)
            if (address, kind.field) in self._in_transit:
                hold_us = min(timeout_us or self._policy.hold_us, self._policy.hold_us)
                pending.timer = self._clock.call_later(hold_us, self._give_up, pending)
            else:
                self._send(pending, until_us)
        return int(request.id)

    def on_answer(self, address: int, answer: pb.Answer, readings: Sequence[Reading] = ()) -> None:
        """Reply to the request that this answers, if it is still open, once the answer is committed."""
        for pending in self._open.get(address, ()):
            if pending.request.id == answer.id:
                reply = RequestReply(address, answer, readings, self._clock.now_us - pending.began_us)
                self._clock.cancel(pending.timer)
                pending.sharing_key = None
                self._registry.station_of(address).journal.then(self._end, pending, reply)
                return

    # Sending

    def _default_timeout_us(self, kind: RequestKind, addresses: Sequence[int]) -> int:
        if not addresses:
            return 0
        timing = self._registry.station_of(addresses[0]).radio.timing
        if kind.stream == FIRMWARE:
            return timing.give_up_us
        timeout_us = PING_TIMEOUT_US if kind.stream == DATAGRAMS else TIMEOUT_US
        return timeout_us + len(addresses) * timing.slot_us * _SLOTS_PER_ANSWER

    def _send(self, pending: PendingRequest, until_us: int) -> None:
        """Send a request the way that its kind travels, and give it up at `until_us`."""
        pending.sent = True
        pending.timer = self._clock.call_at(until_us, self._give_up, pending)
        if pending.message is not None:
            self._in_transit.add((pending.address, pending.kind.field))
            listener = partial(self._on_transfer_event, pending)
            station = self._registry.station_of(pending.address)
            # Its id has to be on disk first, or after a restart its answer could be taken for another's.
            self._counters.journal.then(pending.message.send, station, listener)
        elif pending.kind.stream == DATAGRAMS:
            self._ping(pending)
        else:
            self._send_firmware(pending.address, pending.request)

    def _ping(self, pending: PendingRequest) -> None:
        """Send a ping's datagram, and repeat it for as long as the request is open."""
        if pending in self._open.get(pending.address, ()):
            repeat_later = partial(self._clock.call_later, _PING_AGAIN_US, self._ping, pending)
            frame = encode_datagram(MeteringDatagram.PING, pending.request.id)
            radio = self._registry.station_of(pending.address).radio
            radio.transmit((pending.address,), (frame,), repeat_later)

    def _on_transfer_event(
        self, pending: PendingRequest, address: int, event: TransferEvent, _held: int
    ) -> None:
        """Note how a request's transfer ended, and send the next of its kind that was held."""
        if event in (TransferEvent.PROGRESS, TransferEvent.ARRIVED):
            return
        kind_field = pending.kind.field
        self._in_transit.remove((address, kind_field))
        pending.delivered = event is TransferEvent.DELIVERED
        if not pending.delivered:
            cause = "the link was reset" if event is TransferEvent.DROPPED else "the transfer timed out"
            self._fail_in_doubt(pending, pb.UNDELIVERED, f"{cause} before delivery was confirmed")
        for held in self._open.get(address, ()):
            if held.kind.field == kind_field and not held.sent:
                self._clock.cancel(held.timer)
                self._send(held, self._clock.now_us + TIMEOUT_US)
                return

    # Ending

    def _give_up(self, pending: PendingRequest) -> None:
        if not pending.sent:
            reason = "never sent, as an earlier request of its kind is still undelivered"
            self._fail(pending, pb.UNDELIVERED, reason)
        elif pending.delivered or pending.kind.stream == DATAGRAMS:
            self._fail_in_doubt(pending, pb.NO_RESPONSE, "the endpoint did not answer in time")
        else:
            self._fail_in_doubt(pending, pb.UNDELIVERED, "delivery was not confirmed in time")

    def _fail_in_doubt(self, pending: PendingRequest, status: pb.Status, reason: str) -> None:
        """End a request that was sent and not answered. A command may have run, or may yet."""
        if is_command(pending.request):
            reason += "; the command may have run, and a late result is in `fleetctl events`"
        self._fail(pending, status, reason)

    def _fail(self, pending: PendingRequest, status: pb.Status, reason: str) -> None:
        answer = pb.Answer(id=pending.request.id, status=status, reason=reason)
        self._end(pending, RequestReply(pending.address, answer, (), self._clock.now_us - pending.began_us))

    def _end(self, pending: PendingRequest, reply: RequestReply) -> None:
        """Close a request and call its listeners, unless it has ended already."""
        requests = self._open.get(pending.address, [])
        if pending not in requests:
            return
        self._clock.cancel(pending.timer)
        requests.remove(pending)
        if not requests:
            del self._open[pending.address]
        for listener in pending.listeners:
            listener(reply)
