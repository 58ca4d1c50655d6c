"""Sending a rollout's programs as ordinary campaigns, and collecting their answers.

This is the only way in which audits and rollouts reach a meter.
"""

import asyncio
from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

from emcm.controller import queries, reports
from emcm.controller.campaigns import CampaignPolicy
from emcm.controller.controller import Controller
from emcm.controller.stored import (
    DOUBTFUL,
    FLUSHED,
    SUCCESS,
    AbortState,
    Campaign,
    CampaignMember,
    MemberState,
)
from emcm.fleet.fleet import RunningFleet
from emcm.kernel.clock import MILLISECOND, SECOND
from emcm.kernel.store import Store
from emcm.program.failure import Failure
from emcm.program.plan import plan_message
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb

# It displaces nothing but requests that are being withdrawn, as `why_busy` is asked first.
_POLICY = CampaignPolicy(on_busy="replace")
_LOOKS_PER_PATIENCE = 4
_LOOK_AT_BUSY_EVERY_US = SECOND
# With these error indications, no attempt at the program has begun.
_NEVER_RAN = (
    FLUSHED,
    "C1219REQ_NVM_ACCESS_FAILURE",
    "DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE",
    "DL_RESUMABLE_STREAM_INVALID_MSG_ID",
)


@dataclass(frozen=True, slots=True)
class Answer:
    """How a program ended on one endpoint."""

    outcome: str
    message: bytes | None = None  # the sealed response or error indication
    request: bytes | None = None  # the sealed program, if it has failed
    ended_us: int = 0  # the time of the outcome

    def decode_response(self) -> pb.C1219Rsp | None:
        if self.message is None:
            return None
        opcode, payload = ota.unseal(self.message)
        return pb.C1219Rsp.FromString(payload) if opcode == ota.Opcode.RESPONSE else None

    @property
    def is_silence(self) -> bool:
        return self.outcome in DOUBTFUL

    @property
    def may_have_written(self) -> bool:
        """Whether a program that writes may have changed the meter."""
        if self.outcome == SUCCESS:
            return True
        response = self.decode_response()
        return self.outcome not in _NEVER_RAN if response is None else response.meterMayHaveChanged

    def failure(self) -> Failure | None:
        """Return why it is no success, or None if it is one."""
        if self.request is not None:
            return reports.explain_outcome(
                plan_message(self.request), self.outcome, self.decode_response(), {}
            )
        if self.outcome == SUCCESS:
            return None
        return Failure("its campaign was deleted before its outcome was seen")

    def explain(self) -> str:
        """Say why it is no success. Empty if it is one."""
        failure = self.failure()
        if failure is None:
            return ""
        # The user has numbered no operations, and reading back will show whether it is half programmed.
        return f"{failure.operation}: {failure.finding}" if failure.operation else failure.finding


# By campaign and address.
Answers = dict[tuple[int, int], Answer]


async def read_answers(store: Store, ids: Collection[int]) -> Answers:
    """Return the outcomes of these campaigns that have been committed."""
    members = await queries.ended_members(store, ids)
    with_failures = sorted({member.campaign for member in members if member.outcome != SUCCESS})
    requests = await queries.programs_of(store, with_failures) if with_failures else {}
    answers = {}
    for member in members:
        request = None if member.outcome == SUCCESS else requests.get(member.campaign)
        answer = Answer(member.outcome or "", member.answer, request, member.ended_us or 0)
        answers[member.campaign, member.address] = answer
    return answers


class Sender:
    """Starts and follows campaigns on one run of the controller."""

    def __init__(self, fleet: RunningFleet, controller: Controller) -> None:
        self._fleet = fleet
        self._clock = fleet.clock
        self._controller = controller
        self._campaigns = controller.campaigns
        # The campaigns of the latest `wait`, and how many answers they lacked when it began.
        self._awaited: Collection[int] = ()
        self._expected = 0

    def is_in_fleet(self, address: int) -> bool:
        return address in self._fleet.specs

    def may_cut_tables(self, address: int) -> bool:
        """Return whether an endpoint would report a table that its meter has cut short as a whole one."""
        return not self._fleet.specs[address].settings.continue_full_reads

    def why_busy(self, address: int) -> str | None:
        """Say which campaign keeps an endpoint busy, if any. A program of ours would displace its request."""
        members = self._busy_with(address)
        return f"it is busy with campaign {members[0].campaign.id}" if members else None

    async def wait_until_free(self, addresses: Collection[int], until_us: int) -> None:
        """Return once one of these busy endpoints is free, or at `until_us`, or if none can be by then."""
        hopeful = [address for address in addresses if not self._is_booked_past(address, until_us)]
        while hopeful and self._clock.now_us < until_us and all(map(self._busy_with, hopeful)):
            await self._clock.sleep(_LOOK_AT_BUSY_EVERY_US)

    def send(self, name: str, request: bytes, addresses: Sequence[int]) -> int:
        """Start a campaign for an encoded request, in the controller's journal. Return its id."""
        return self.start_campaign(name, ota.seal(ota.Opcode.REQUEST, request), addresses)

    def start_campaign(self, name: str, message: bytes, addresses: Sequence[int]) -> int:
        """Do the same for a request that is sealed already."""
        return self._campaigns.start(name, message, addresses, _POLICY).id

    async def wait(self, ids: Collection[int], patience_us: int, until_us: int | None = None) -> None:
        """Return once these campaigns are done, or no answer has come for `patience_us`, or at `until_us`."""
        heard_us = self._clock.now_us
        unanswered = self.count_unanswered(ids)
        self._awaited = ids
        self._expected = unanswered
        while unanswered:
            give_up_us = heard_us + patience_us
            left_us = min(give_up_us, until_us or give_up_us) - self._clock.now_us
            if left_us <= 0:
                return
            look_again_us = max(MILLISECOND, min(left_us, patience_us // _LOOKS_PER_PATIENCE))
            await self._wait_at_most(ids, look_again_us)
            if self.count_unanswered(ids) < unanswered:
                heard_us = self._clock.now_us
                unanswered = self.count_unanswered(ids)

    def count_unanswered(self, ids: Collection[int]) -> int:
        return sum(campaign.unanswered for campaign in self._known(ids))

    def progress(self) -> tuple[int, int]:
        """Return how many answers the latest `wait` has had, and how many it set out to wait for."""
        return self._expected - self.count_unanswered(self._awaited), self._expected

    async def answers(self, ids: Collection[int]) -> AsyncIterator[Answers]:
        """Yield the outcomes that these campaigns have had so far, in one or more batches."""
        await self._fleet.store.next_tick()
        async for answers in self._read_answers(ids):
            yield answers

    def has_campaign(self, id_: int) -> bool:
        """Whether a campaign is still kept. It is deleted some time after it is done."""
        return id_ in self._campaigns.known

    def withdraw(self, id_: int, addresses: Sequence[int] | None = None) -> None:
        """Abort a campaign's request on those of its endpoints that have not answered."""
        if self.has_campaign(id_):
            self._campaigns.cancel(id_, addresses, abort=True)

    def discard(self, id_: int) -> None:
        """Withdraw a campaign whose answers have been copied, and have it deleted."""
        if self.has_campaign(id_):
            self.withdraw(id_)
            self._campaigns.discard(id_)

    async def _wait_at_most(self, ids: Collection[int], duration_us: int) -> None:
        """Return once these campaigns are done, or after that long."""
        with suppress(TimeoutError):
            async with asyncio.timeout(duration_us / SECOND):
                for id_ in ids:
                    if self.has_campaign(id_):
                        await self._campaigns.wait(id_)

    async def _read_answers(self, ids: Collection[int]) -> AsyncIterator[Answers]:
        yield await read_answers(self._fleet.store, ids)

    def _known(self, ids: Collection[int]) -> list[Campaign]:
        return [self._campaigns.known[id_] for id_ in ids if self.has_campaign(id_)]

    def _busy_with(self, address: int) -> list[CampaignMember]:
        members = self._controller.busy_with(address)
        return [
            each for each in members if each.abort == AbortState.NONE and each.state != MemberState.FLUSHING
        ]

    def _is_booked_past(self, address: int, until_us: int) -> bool:
        """Whether an endpoint waits for a later wave, or holds a program that starts after `until_us`."""
        for member in self._busy_with(address):
            start_us = plan_message(member.campaign.message).start_us or 0
            if member.state == MemberState.HELD or start_us > until_us:
                return True
        return False
