"""Requests and commands, from the asking to the answer. One that fails is never sent again."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from emcm.controller.downlink import Counters
from emcm.controller.metering.meter_registry import MeterRegistry, RequestPolicy
from emcm.controller.metering.reply import ReplyListener
from emcm.controller.metering.reply import RequestReply as RequestReply
from emcm.controller.metering.scaling import Reading
from emcm.kernel.clock import MINUTE, SECOND, Timer
from emcm.links.usp.transfer import TransferEvent
from emcm.protocols.metering import COMMANDS, TIMED, MeteringDatagram, encode_datagram, is_command
from emcm.protocols.pb import metering_pb2 as pb

TIMEOUT_US = 5 * MINUTE
PING_TIMEOUT_US = 20 * SECOND
_PING_AGAIN_US = 4 * SECOND


Hearer = ReplyListener


@dataclass(slots=True, eq=False)
class PendingRequest:
    address: int
    request: pb.Request
    kind: str
    # What an identical read would have; None for a command.
    likeness: bytes | None
    began_us: int
    hearers: list[Hearer] = field(default_factory=list)
    timer: Timer | None = None
    sent: bool = False
    delivered: bool = False


class RequestTracker:
    def __init__(
        self,
        office: MeterRegistry,
        counters: Counters,
        policy: RequestPolicy,
        send_firmware: Callable[[int, pb.Request], None],
    ) -> None:
        self._office, self._clock, self._counters, self._policy = office, office.clock, counters, policy
        self._open: dict[int, list[PendingRequest]] = {}
        # For each endpoint and kind, the one that is on its way.
        self._travelling: dict[tuple[int, str], PendingRequest] = {}
        self._send_firmware = send_firmware

    def halt(self) -> None:
        everything = [asked for own in self._open.values() for asked in own]
        for asked in everything:
            self._fail(asked, pb.NO_RESPONSE, "the controller restarted; the request may have run")

    async def ask(
        self, addresses: Sequence[int], request: pb.Request, timeout_us: int | None = None
    ) -> dict[int, RequestReply]:
        replies: dict[int, RequestReply] = {}
        done, wanted = asyncio.get_running_loop().create_future(), sorted(set(addresses))

        def hear(reply: RequestReply) -> None:
            replies[reply.endpoint] = reply
            if len(replies) == len(wanted):
                self._clock.wake(done)

        self.start(wanted, request, hear, timeout_us)
        if wanted:
            await done
        return {address: replies[address] for address in wanted}

    def start(
        self, addresses: Sequence[int], given: pb.Request, hear: Hearer, timeout_us: int | None = None
    ) -> int:
        """Gives the request's id. `hear` is called once for each endpoint, when its reply is committed."""
        kind, now_us = given.WhichOneof("kind"), self._clock.now_us
        assert kind is not None
        is_read = not is_command(given)
        likeness = given.SerializeToString() if is_read else None
        request = pb.Request()
        request.CopyFrom(given)
        request.id = self._counters.take("request")
        until_us = now_us + (timeout_us or self._patience_us(kind, addresses))
        if not is_read and kind not in (*TIMED, "firmware") and not request.HasField("end"):
            request.end = (now_us + self._policy.relay_deadline_us if kind == "relay" else until_us) // SECOND
        for address in addresses:
            own = self._open.setdefault(address, [])
            twin = next((each for each in own if is_read and each.likeness == likeness), None)
            if twin is not None:
                twin.hearers.append(hear)
                continue
            asked = PendingRequest(address, request, kind, likeness, now_us, [hear])
            own.append(asked)
            if (address, kind) in self._travelling:
                hold_us = min(timeout_us or self._policy.hold_us, self._policy.hold_us)
                asked.timer = self._clock.call_later(hold_us, self._give_up, asked)
            else:
                self._send(asked, until_us)
        return int(request.id)

    def on_answer(self, address: int, answer: pb.Answer, readings: Sequence[Reading] = ()) -> None:
        for asked in self._open.get(address, ()):
            if asked.request.id == answer.id:
                reply = RequestReply(address, answer, readings, self._clock.now_us - asked.began_us)
                self._clock.cancel(asked.timer)
                asked.likeness = None
                self._office.station(address).journal.then(self._end, asked, reply)
                return

    def _patience_us(self, kind: str, addresses: Sequence[int]) -> int:
        if not addresses:
            return 0
        timing = self._office.station(addresses[0]).air.timing
        if kind == "firmware":
            return timing.give_up_us
        # A group's answers share the uplink.
        return (PING_TIMEOUT_US if kind == "ping" else TIMEOUT_US) + len(addresses) * timing.slot_us * 10

    def _send(self, asked: PendingRequest, until_us: int) -> None:
        asked.sent, asked.timer = True, self._clock.call_at(until_us, self._give_up, asked)
        if asked.kind == "ping":
            self._ping(asked)
        elif asked.kind == "firmware":
            self._send_firmware(asked.address, asked.request)
        else:
            self._travelling[asked.address, asked.kind] = asked
            self._office.send(asked.address, COMMANDS, asked.request, partial(self._hear, asked))

    def _ping(self, asked: PendingRequest) -> None:
        if asked in self._open.get(asked.address, ()):
            again = partial(self._clock.call_later, _PING_AGAIN_US, self._ping, asked)
            frame = encode_datagram(MeteringDatagram.PING, asked.request.id)
            self._office.station(asked.address).air.transmit((asked.address,), (frame,), again)

    def _hear(self, asked: PendingRequest, address: int, news: TransferEvent, _held: int) -> None:
        if news in (TransferEvent.PROGRESS, TransferEvent.ARRIVED):
            return
        del self._travelling[address, asked.kind]
        asked.delivered = news is TransferEvent.DELIVERED
        if not asked.delivered:
            cause = "the link was reset" if news is TransferEvent.DROPPED else "the transfer timed out"
            self._fail_in_doubt(asked, pb.UNDELIVERED, f"{cause} before delivery was confirmed")
        held = next(
            (each for each in self._open.get(address, ()) if each.kind == asked.kind and not each.sent), None
        )
        if held is not None:
            self._clock.cancel(held.timer)
            self._send(held, self._clock.now_us + TIMEOUT_US)

    def _give_up(self, asked: PendingRequest) -> None:
        if not asked.sent:
            self._fail(
                asked, pb.UNDELIVERED, "never sent, as an earlier request of its kind is still undelivered"
            )
        elif asked.delivered or asked.kind == "ping":
            self._fail_in_doubt(asked, pb.NO_RESPONSE, "the endpoint did not answer in time")
        else:
            self._fail_in_doubt(asked, pb.UNDELIVERED, "delivery was not confirmed in time")

    def _fail_in_doubt(self, asked: PendingRequest, status: pb.Status, reason: str) -> None:
        """End a request that was sent and not answered. A command may have run, or may yet."""
        if is_command(asked.request):
            reason += "; the command may have run, and a late result is in `fleetctl events`"
        self._fail(asked, status, reason)

    def _fail(self, asked: PendingRequest, status: pb.Status, reason: str) -> None:
        answer = pb.Answer(id=asked.request.id, status=status, reason=reason)
        self._end(asked, RequestReply(asked.address, answer, (), self._clock.now_us - asked.began_us))

    def _end(self, asked: PendingRequest, reply: RequestReply) -> None:
        own = self._open.get(asked.address, [])
        if asked not in own:
            return
        self._clock.cancel(asked.timer)
        own.remove(asked)
        if not own:
            del self._open[asked.address]
        for hear in asked.hearers:
            hear(reply)
