"""All that is outstanding between the controller and one endpoint on the program streams.

The downlink takes one message at a time, and numbers have to rise. So what to send next is worked
out from the members' states, lowest number first, and that also holds after a restart.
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
from emcm.program.plan import Plan, plan_request
from emcm.program.schedule import longest_attempt_us, response_due_us
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb

_SEND, _FLUSH, _ABORT = "send", "flush", "abort"


@dataclass(frozen=True, slots=True)
class DeliveryServices:
    """What the desks share."""

    downlink: Downlink
    counters: Counters
    # Called with a member that has got its first outcome.
    on_outcome: Callable[[CampaignMember], None]


def plan_of(campaign: Campaign) -> Plan:
    return plan_request(campaign.message[ota.HEADER_SIZE :])


def _abort_message(campaign: Campaign) -> bytes:
    return ota.seal(ota.Opcode.ABORT, pb.C1219AbortReq(corrId=plan_of(campaign).corr_id).SerializeToString())


class ProgramDelivery:
    __slots__ = ("_highest", "_job", "_office", "_transfer", "members", "station")

    def __init__(self, office: DeliveryServices, station: Station) -> None:
        self._office, self.station = office, station
        self.members: list[CampaignMember] = []  # those that may yet get an outcome
        self._job: tuple[str, CampaignMember] | None = None
        self._transfer: Transfer | None = None
        self._highest = 0

    @property
    def busy_with(self) -> list[CampaignMember]:
        return [m for m in self.members if m.state != MemberState.ENDED or m.abort == AbortState.WANTED]

    def restore(self, member: CampaignMember) -> None:
        self.members.append(member)
        if member.state == MemberState.PENDING:
            self._watch(member)

    def halt(self) -> None:
        self.station.journal.abandon()
        self.station.close()
        for member in self.members:
            self.station.air.clock.cancel(member.timer)

    def send(self, member: CampaignMember, number: int) -> None:
        member.number, member.state = number, MemberState.SENDING
        self._changed(member, "sending")

    def flush(self, member: CampaignMember) -> bool:
        if member.state == MemberState.HELD:
            self._end(member, FLUSHED)
        elif member.state == MemberState.SENDING:
            member.state = MemberState.FLUSHING
            self._changed(member, "flushing")
        else:
            return member.state == MemberState.FLUSHING
        return True

    def abort(self, member: CampaignMember) -> bool:
        if member not in self.members:
            return False
        if member.state != MemberState.HELD:
            member.abort = AbortState.WANTED
            self._changed(member, "aborting")
        self.flush(member)
        return True

    def forget(self, member: CampaignMember) -> None:
        if member in self.members:
            self.members.remove(member)
            self.pump()

    def file(self, tag: int, outcome: str, message: bytes) -> bool:
        """Take an answer to the request numbered `tag`. False if nothing awaits one."""
        member = self._find(tag)
        if member is None:
            return False
        self.station.journal.put(RESPONSES, (member.campaign.id, member.address, message))
        self._end(member, outcome, message)
        return True

    def note_signs_of_life(self, tag: int) -> None:
        member = self._find(tag)
        if member is not None and member.silent_at_us is not None:
            member.silent_at_us = max(member.silent_at_us, self._give_up_at(self._now_us))

    def hear(self, news: TransferEvent, held: int) -> None:
        assert self._job is not None
        job, member = self._job
        if news in (TransferEvent.PROGRESS, TransferEvent.ARRIVED):
            if job == _SEND:
                member.held = held
                self._changed(member, f"holds {held}")
            return
        self._drop_job()
        if job == _ABORT:
            self._end_abort(member, news)
        elif news is TransferEvent.DELIVERED:
            plan = plan_of(member.campaign)
            member.state, member.held = MemberState.PENDING, max(held, member.held)
            self._expect(member, response_due_us(plan, self._now_us, longest_attempt_us(plan)))
        else:
            self._end(member, FLUSHED if news is TransferEvent.FLUSHED else UNDELIVERED)

    def pump(self, *, resumed: bool = False) -> None:
        job = self._next_job()
        if job == self._job:
            return
        self._drop_job()
        self._job = job
        if job is None:
            return
        kind, member = job
        campaign, number = member.campaign, member.number
        if kind == _ABORT:
            # Members of one wave that are aborted together share a number, and so a multicast.
            number = campaign.abort_numbers.get(member.number, 0)
            if number <= max(self._highest, *(m.number for m in self.members)):
                number = campaign.abort_numbers[member.number] = self._office.counters.take("message")
        self._highest = max(self._highest, number)
        launch = partial(self._launch, job, number, resumed)
        self._office.counters.journal.then(self.station.journal.then, launch)

    def _next_job(self) -> tuple[str, CampaignMember] | None:
        moving = [m for m in self.members if m.state in (MemberState.SENDING, MemberState.FLUSHING)]
        if moving:
            member = min(moving, key=lambda m: m.number)
            return _SEND if member.state == MemberState.SENDING else _FLUSH, member
        for member in self.members:
            # A newer request displaces this one, so it needs no abort.
            overtaken = any(m.number > member.number and m.state != MemberState.ENDED for m in self.members)
            if member.abort == AbortState.WANTED and not overtaken:
                return _ABORT, member
        return None

    def _launch(self, job: tuple[str, CampaignMember], number: int, resumed: bool) -> None:
        if job is not self._job:
            return
        kind, campaign = job[0], job[1].campaign
        message = {_SEND: lambda: campaign.message, _ABORT: lambda: _abort_message(campaign)}.get(kind)
        # A corrId can repeat, so an abort also names the number of the request that it is for.
        mark = job[1].number if kind == _ABORT else 0
        self._transfer = self._office.downlink.join(self.station, number, message, resumed=resumed, mark=mark)

    def _drop_job(self) -> None:
        if self._transfer is not None:
            self._office.downlink.leave(self.station, self._transfer)
        self._job = self._transfer = None

    def _end_abort(self, member: CampaignMember, news: TransferEvent) -> None:
        member.abort = AbortState.DELIVERED if news is TransferEvent.DELIVERED else AbortState.NONE
        if member.state == MemberState.ENDED:
            self._changed(member, "abort ended")
        elif news is TransferEvent.DELIVERED:
            self._expect(member, self._now_us + longest_attempt_us(plan_of(member.campaign)))
        else:
            self._end(member, NO_RESPONSE)

    def _expect(self, member: CampaignMember, due_us: int) -> None:
        member.silent_at_us = self._give_up_at(due_us)
        self._watch(member)
        self._changed(member, "delivered")

    def _watch(self, member: CampaignMember) -> None:
        clock = self.station.air.clock
        clock.cancel(member.timer)
        member.timer = clock.call_at(member.silent_at_us or 0, self._check_silence, member)

    def _check_silence(self, member: CampaignMember) -> None:
        if (member.silent_at_us or 0) > self._now_us:
            self._watch(member)
        else:
            self._end(member, NO_RESPONSE)

    def _end(self, member: CampaignMember, outcome: str, message: bytes = b"") -> None:
        first = member.outcome is None
        self.station.air.clock.cancel(member.timer)
        member.state, member.outcome, member.ended_us = MemberState.ENDED, outcome, self._now_us
        member.silent_at_us, member.timer, member.abort = None, None, AbortState.NONE
        if outcome not in DOUBTFUL:
            self.members.remove(member)
        self._changed(member, outcome, message)
        if first:
            self._office.on_outcome(member)

    def _changed(self, member: CampaignMember, event: str, content: bytes = b"") -> None:
        member.note(self._now_us, event, content)
        member.save(self.station.journal)
        self.pump()

    def _find(self, tag: int) -> CampaignMember | None:
        return next((member for member in self.members if member.number == tag), None) if tag else None

    def _give_up_at(self, due_us: int) -> int:
        # Enough retries are due long after network time ends, and after what the database can hold.
        return min(due_us, LAST_TIME_US) + self.station.air.timing.give_up_us

    @property
    def _now_us(self) -> int:
        return self.station.air.clock.now_us
