"""The delivery of campaigns' programs to one endpoint, from the first fragment to the outcome.

Theory of operation
-------------------

An endpoint's part in one campaign is a `CampaignMember`. Its request goes down the program stream under a
message number, and the endpoint's answer names that number. An answer is a response or an error indication.
A request can be taken back in two ways. A *flush* asks the endpoint's end of the stream to discard a request
that it has not taken yet. An *abort* is a message of its own, for a request that it may have taken.

An endpoint can be a member of several campaigns at once, but the stream carries one message at a time, and
its numbers have to rise. There is no queue. After each change, `update_transfer` works out from the members'
states what the stream should carry, which is the first of these that exists:

1. Of the members that are SENDING or FLUSHING, the one with the lowest number: its request, or its flush.
2. The abort of a member that wants one. It is held back while a member with a higher number has not ended,
   as that request displaces the older one at the endpoint.

Each change is stored, and a transfer starts only after that commit. So the same rule resumes after a restart.

A member starts as HELD, and these are all its moves. Events in capitals are those of its transfer. "In doubt"
is ENDED as UNDELIVERED or NO_RESPONSE: the program may have run, so a late answer is still taken.

| State             | Event                                | Next state | Outcome, or other effect           |
| ----------------- | ------------------------------------ | ---------- | ---------------------------------- |
| HELD              | `send`, when its wave starts         | SENDING    |                                    |
| HELD              | `flush` or `abort`                   | ENDED      | FLUSHED                            |
| SENDING           | PROGRESS or ARRIVED                  | SENDING    | the count of fragments is stored   |
| SENDING, FLUSHING | `flush`                              | FLUSHING   |                                    |
| SENDING, FLUSHING | `abort`                              | FLUSHING   | an abort is wanted                 |
| SENDING, FLUSHING | DELIVERED                            | PENDING    | the deadline is set                |
| SENDING, FLUSHING | FLUSHED                              | ENDED      | FLUSHED                            |
| SENDING, FLUSHING | FAILED                               | in doubt   | UNDELIVERED                        |
| SENDING, FLUSHING | an answer                            | ENDED      | the answer's code                  |
| PENDING           | a fragment of its answer             | PENDING    | the deadline may move later        |
| PENDING           | an answer                            | ENDED      | the answer's code                  |
| PENDING           | the deadline                         | in doubt   | NO_RESPONSE                        |
| PENDING           | `abort`                              | PENDING    | an abort is wanted                 |
| PENDING           | its abort is DELIVERED               | PENDING    | the deadline is set anew           |
| PENDING           | its abort is FLUSHED or FAILED       | in doubt   | NO_RESPONSE                        |
| in doubt          | an answer                            | ENDED      | the answer's code replaces the old |
| in doubt          | `abort`                              | in doubt   | an abort is wanted                 |
| in doubt          | its abort ends, in any way           | in doubt   | the abort is wanted no more        |
| in doubt          | `forget`, as its campaign is deleted | ENDED      | it keeps its outcome               |

Any other event changes nothing. Getting an outcome clears a wanted abort. An ENDED member that is not in
doubt leaves `members`, and nothing more happens to it.

The deadline is the radio's `give_up_us` after the time when the answer is due. That is the end of the last
attempt that the program allows, or after an abort, one attempt from then. A fragment of the answer keeps the
deadline at least `give_up_us` away. That extension is stored only with the member's next change.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from emcm.controller.downlink import Counters, Downlink
from emcm.controller.stored import (
    DOUBTFUL,
    FLUSHED,
    NO_RESPONSE,
    RESPONSES,
    UNDELIVERED,
    AbortState,
    Campaign,
    CampaignMember,
    MemberState,
)
from emcm.formats.values import LAST_TIME_US
from emcm.links.usp.station import Station
from emcm.links.usp.transfer import Transfer, TransferEvent
from emcm.program.plan import plan_message
from emcm.program.schedule import longest_attempt_us, response_due_us
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb

# What the stream carries: one of the three actions below, for one member.
_Job = tuple[str, CampaignMember]
_SEND = "send"
_FLUSH = "flush"
_ABORT = "abort"


@dataclass(frozen=True, slots=True)
class DeliveryServices:
    """What the deliveries to all endpoints share."""

    downlink: Downlink
    counters: Counters
    # Called with a member that has got its first outcome.
    on_outcome: Callable[[CampaignMember], None]


class ProgramDelivery:
    """Moves one endpoint's campaign members through the states at the top of this file."""

    __slots__ = ("_highest_number", "_job", "_services", "_transfer", "members", "station")

    def __init__(self, services: DeliveryServices, station: Station) -> None:
        """`station` is the controller's, and metering sends through it too."""
        self._services = services
        self.station = station
        self.members: list[CampaignMember] = []  # those that have not ended, or are in doubt
        self._job: _Job | None = None
        self._transfer: Transfer | None = None  # of that job, once it has started
        self._highest_number = 0  # of all the jobs so far

    @property
    def busy_with(self) -> list[CampaignMember]:
        """The members that have not ended, or still want an abort."""
        return [m for m in self.members if m.state != MemberState.ENDED or m.abort == AbortState.WANTED]

    def restore(self, member: CampaignMember) -> None:
        """Take back a stored member. Call `update_transfer` after the last one."""
        self.members.append(member)
        if member.state == MemberState.PENDING:
            self._start_deadline_timer(member)

    def halt(self) -> None:
        """Stop the members' timers. The transfer stops when the controller closes the station."""
        for member in self.members:
            self.station.radio.clock.cancel(member.timer)

    # What campaigns ask for

    def send(self, member: CampaignMember, number: int) -> None:
        """Start to send a held member's request, under this message number."""
        member.number = number
        member.state = MemberState.SENDING
        self._record_change(member, "sending")

    def flush(self, member: CampaignMember) -> bool:
        """Withdraw a request that is not known to be delivered. Return False if it is too late for that."""
        if member.state == MemberState.HELD:
            self._end(member, FLUSHED)
            return True
        if member.state == MemberState.SENDING:
            member.state = MemberState.FLUSHING
            self._record_change(member, "flushing")
            return True
        return member.state == MemberState.FLUSHING

    def abort(self, member: CampaignMember) -> bool:
        """Flush a request, and abort it if it was delivered. Return False if its outcome is certain."""
        if member not in self.members:
            return False
        if member.state != MemberState.HELD:
            member.abort = AbortState.WANTED
            self._record_change(member, "aborting")
        self.flush(member)
        return True

    def forget(self, member: CampaignMember) -> None:
        """Stop waiting for a late answer, as the member's campaign is being deleted."""
        if member in self.members:
            self.members.remove(member)
            self.update_transfer()

    # What comes from the endpoint

    def on_answer(self, number: int, outcome: str, message: bytes) -> bool:
        """Take an answer to the request with this number. Return False if no member awaits one."""
        member = self._find_member(number)
        if member is None:
            return False
        self.station.journal.put(RESPONSES, (member.campaign.id, member.address, message))
        self._end(member, outcome, message)
        return True

    def on_answer_fragment(self, number: int) -> None:
        """Put off the deadline of the request with this number, as its answer is on the way."""
        member = self._find_member(number)
        if member is not None and member.deadline_us is not None:
            now_us = member.campaign.heard_us = self._now_us
            member.deadline_us = max(member.deadline_us, self._deadline_after(now_us))

    def on_transfer_event(self, event: TransferEvent, held: int) -> None:
        """Follow the current job's transfer. `held` is how many of its fragments the endpoint has."""
        assert self._job is not None
        action, member = self._job
        if event is not TransferEvent.FAILED:
            member.campaign.heard_us = self.station.radio.clock.now_us
        if event in (TransferEvent.PROGRESS, TransferEvent.ARRIVED):
            if action == _SEND:
                member.fragments_held = held
                self._record_change(member, f"holds {held}")
            return
        self._drop_job()
        if action == _ABORT:
            self._on_abort_ended(member, event)
        elif event is TransferEvent.DELIVERED:
            plan = plan_message(member.campaign.message)
            member.state = MemberState.PENDING
            member.fragments_held = max(held, member.fragments_held)
            self._await_answer(member, response_due_us(plan, self._now_us, longest_attempt_us(plan)))
        elif event is TransferEvent.FLUSHED:
            self._end(member, FLUSHED)
        else:
            self._end(member, UNDELIVERED)

    def _on_abort_ended(self, member: CampaignMember, event: TransferEvent) -> None:
        delivered = event is TransferEvent.DELIVERED
        member.abort = AbortState.DELIVERED if delivered else AbortState.NONE
        if member.state == MemberState.ENDED:
            self._record_change(member, "abort ended")
        elif delivered:
            self._await_answer(
                member, self._now_us + longest_attempt_us(plan_message(member.campaign.message))
            )
        else:
            self._end(member, NO_RESPONSE)

    def _find_member(self, number: int) -> CampaignMember | None:
        if not number:
            return None  # held members have 0, which stands for no request
        return next((member for member in self.members if member.number == number), None)

    # What the stream carries

    def update_transfer(self, *, resumed: bool = False) -> None:
        """Make the stream carry what the members' states call for. `resumed` is for after a restart."""
        job = self._choose_job()
        if job == self._job:
            return
        self._drop_job()
        self._job = job
        if job is None:
            return
        action, member = job
        number = self._number_abort(member) if action == _ABORT else member.number
        self._highest_number = max(self._highest_number, number)
        start = partial(self._start_transfer, job, number, resumed)
        # Wait for two commits: of the counter that gave the number, and of the member's state.
        self._services.counters.journal.then(self.station.journal.then, start)

    def _choose_job(self) -> _Job | None:
        """Apply the two rules at the top of this file."""
        in_transit = [m for m in self.members if m.state in (MemberState.SENDING, MemberState.FLUSHING)]
        if in_transit:
            member = min(in_transit, key=lambda m: m.number)
            action = _SEND if member.state == MemberState.SENDING else _FLUSH
            return action, member
        for member in self.members:
            overtaken = any(m.number > member.number and m.state != MemberState.ENDED for m in self.members)
            if member.abort == AbortState.WANTED and not overtaken:
                return _ABORT, member
        return None

    def _number_abort(self, member: CampaignMember) -> int:
        """Return a message number for a member's abort, above all that this endpoint has been sent.

        Members of one wave that are aborted together share a number, and so a multicast.
        """
        shared = member.campaign.abort_numbers
        number = shared.get(member.number, 0)
        if number <= max(self._highest_number, *(m.number for m in self.members)):
            number = shared[member.number] = self._services.counters.take("message")
        return number

    def _start_transfer(self, job: _Job, number: int, resumed: bool) -> None:
        """Join the multicast for a job, unless another job replaced it during the commit."""
        if job is not self._job:
            return
        action, member = job
        message = None  # a flush has none
        mark = 0
        if action == _SEND:
            message = partial(_request_message, member.campaign)
        elif action == _ABORT:
            message = partial(_abort_message, member.campaign)
            # A corrId can repeat, so an abort also names the number of the request that it is for.
            mark = member.number
        downlink = self._services.downlink
        self._transfer = downlink.join(self.station, number, message, resumed=resumed, mark=mark)

    def _drop_job(self) -> None:
        if self._transfer is not None:
            self._services.downlink.leave(self.station, self._transfer)
        self._job = None
        self._transfer = None

    # The deadline for an answer

    def _await_answer(self, member: CampaignMember, due_us: int) -> None:
        member.deadline_us = self._deadline_after(due_us)
        self._start_deadline_timer(member)
        self._record_change(member, "delivered")

    def _deadline_after(self, due_us: int) -> int:
        # Enough retries are due long after network time ends, and after what the database can hold.
        return min(due_us, LAST_TIME_US) + self.station.radio.timing.give_up_us

    def _start_deadline_timer(self, member: CampaignMember) -> None:
        clock = self.station.radio.clock
        clock.cancel(member.timer)
        member.timer = clock.call_at(member.deadline_us or 0, self._on_deadline_timer, member)

    def _on_deadline_timer(self, member: CampaignMember) -> None:
        was_put_off = (member.deadline_us or 0) > self._now_us
        if was_put_off:
            self._start_deadline_timer(member)
        else:
            self._end(member, NO_RESPONSE)

    # Changes of state

    def _end(self, member: CampaignMember, outcome: str, message: bytes = b"") -> None:
        """Give a member an outcome. Its campaign is told only of the first."""
        is_first_outcome = member.outcome is None
        self.station.radio.clock.cancel(member.timer)
        member.state = MemberState.ENDED
        member.outcome = outcome
        member.ended_us = self._now_us
        member.deadline_us = None
        member.timer = None
        member.abort = AbortState.NONE
        if outcome not in DOUBTFUL:
            self.members.remove(member)
        self._record_change(member, outcome, message)
        if is_first_outcome:
            self._services.on_outcome(member)

    def _record_change(self, member: CampaignMember, event: str, content: bytes = b"") -> None:
        """Store a member that has changed, and act on that. The text of `event` goes into its digest."""
        member.add_to_digest(self._now_us, event, content)
        member.save(self.station.journal)
        self.update_transfer()

    @property
    def _now_us(self) -> int:
        return self.station.radio.clock.now_us


def _request_message(campaign: Campaign) -> bytes:
    return campaign.message


def _abort_message(campaign: Campaign) -> bytes:
    abort = pb.C1219AbortReq(corrId=plan_message(campaign.message).corr_id)
    return ota.seal(ota.Opcode.ABORT, abort.SerializeToString())
