"""Starting, steering and ending campaigns.

A campaign sends one program to a set of endpoints, its members, in one or more waves. A wave has ended when
each member that was sent to has an outcome. Then the campaign is done if no member is held for a later wave.
Otherwise it halts if too many have failed, or else sends the next wave. A campaign that is done is deleted
once the retention time has passed.

`delivery.py` takes the program to each member, and calls `Campaigns.on_outcome`.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

from emcm.controller.delivery import ProgramDelivery
from emcm.controller.downlink import Counters
from emcm.controller.stored import (
    CAMPAIGNS,
    DONE,
    DOUBTFUL,
    HALTED,
    MEMBERS,
    PROGRAMS,
    RESPONSES,
    RUNNING,
    SKIPPED,
    SUCCESS,
    Campaign,
    CampaignMember,
    MemberState,
)
from emcm.controller.waves import assign_waves, too_many_failed
from emcm.formats.values import quoted
from emcm.kernel.clock import HOUR, SECOND, Timer
from emcm.kernel.errors import InputError, suggest
from emcm.kernel.notation import list_endpoints
from emcm.kernel.store import Store
from emcm.program.plan import plan_request
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.usp import frames

_LARGEST_MESSAGE = frames.MAX_FRAGMENTS * frames.FRAGMENT_SIZE
# Message numbers that a new campaign leaves for the later waves and aborts of those that are running.
_NUMBERS_IN_RESERVE = 1_000_000
_ON_BUSY = ("refuse", "skip", "replace")
# A change to the fragment counts alone is saved after this long, and not for each frame.
_SAVE_COUNTS_AFTER_US = SECOND // 2


@dataclass(frozen=True, slots=True)
class CampaignPolicy:
    """The user's choices for a campaign. Raises InputError if one is invalid."""

    # What to do if an endpoint is busy with another campaign: "refuse", "skip" or "replace".
    on_busy: str = "refuse"
    # Cumulative shares of the endpoints: (0.01, 0.1) sends to 1%, then up to 10%, then to the rest.
    waves: Sequence[float] = ()
    # Halt between waves if more than this share of the members that were sent to have failed.
    halt_on: float | None = None

    def __post_init__(self) -> None:
        if self.on_busy not in _ON_BUSY:
            cause = f"{quoted(self.on_busy)} is not a way to treat busy endpoints"
            raise InputError(cause, suggest(self.on_busy, _ON_BUSY))
        for share in (*self.waves, self.halt_on or 0):
            if not 0 <= share <= 1:
                raise InputError(
                    f"{share:g} is not a share of the endpoints", "give 0 to 1, like 0.1 for 10%"
                )


@dataclass(frozen=True, slots=True)
class WaveTally:
    """What decides how a campaign goes on, once a wave has ended."""

    sent: int  # members, in all the waves so far
    failed: int  # those of them whose outcome is not SUCCESS
    next_wave: int | None  # None if no member is held

    @classmethod
    def of(cls, campaign: Campaign) -> "WaveTally":
        members = campaign.members.values()
        sent = [member for member in members if member.number]
        failed = sum(member.outcome != SUCCESS for member in sent)
        held_waves = (member.wave for member in members if member.state == MemberState.HELD)
        return cls(len(sent), failed, min(held_waves, default=None))


class Campaigns:
    """All the campaigns that the controller keeps, running or not."""

    def __init__(
        self,
        store: Store,
        counters: Counters,
        delivery_to: Callable[[int], ProgramDelivery],
        retention_us: int,
    ) -> None:
        self._store = store
        self._clock = store.clock
        self._counters = counters
        self._journal = counters.journal
        self._delivery_to = delivery_to
        self._retention_us = retention_us
        self._exists: Callable[[int], bool] = lambda _: True
        self.known: dict[int, Campaign] = {}  # by id
        self._by_number: dict[int, Campaign] = {}  # those that are not done, by each wave's message number
        # These three are by campaign id.
        self._waiters: dict[int, list[asyncio.Future[None]]] = {}
        self._save_timers: dict[int, Timer] = {}
        self._deletion_timers: dict[int, Timer] = {}
        self._discarded: set[int] = set()  # see `discard`
        # With `--jobs`, each process holds only a part of a campaign. It replaces this, and calls `proceed`
        # with the tally of all the parts.
        self.on_wave_end: Callable[[Campaign], None] = lambda each: self.proceed(each, WaveTally.of(each))

    async def restore(self, exists: Callable[[int], bool]) -> None:
        """Load the stored campaigns, and go on with them. `exists` says if an endpoint is in the fleet."""
        self._exists = exists
        for row in await self._store.read(CAMPAIGNS.select):
            campaign = Campaign(*row)
            self.known[campaign.id] = campaign
            self._schedule_deletion(campaign)
        for delivery in await self._restore_members():
            delivery.update_transfer(resumed=True)
        for campaign in self.known.values():
            if campaign.state == RUNNING and not campaign.unanswered:
                # The process stopped after a wave's last outcome was committed, and before it went on.
                self._clock.call_at_end_of_instant(partial(self._end_wave, campaign))

    async def _restore_members(self) -> list[ProgramDelivery]:
        """Load the members that stay in memory, and their programs. Return the deliveries that got any."""
        is_unfinished = f"campaign IN (SELECT id FROM campaigns WHERE state != '{DONE}')"
        where = f"WHERE {is_unfinished} OR outcome IN {DOUBTFUL}"
        for id_, message in await self._store.read(
            f"{PROGRAMS.select} WHERE campaign IN (SELECT campaign FROM members {where})"
        ):
            self.known[id_].message = message
        deliveries: dict[int, ProgramDelivery] = {}
        for id_, *columns in await self._store.read(f"{MEMBERS.select} {where} ORDER BY campaign, endpoint"):
            campaign = self.known[id_]
            member = CampaignMember(campaign, *columns)
            campaign.members[member.address] = member
            if campaign.state != DONE:
                self._by_number[member.number] = campaign
                if member.outcome is None and member.state != MemberState.HELD:
                    campaign.unanswered += 1
            if member.outcome in (None, *DOUBTFUL) and self._exists(member.address):
                delivery = deliveries[member.address] = self._delivery_to(member.address)
                delivery.restore(member)
        return list(deliveries.values())

    def halt(self) -> None:
        """Stop every timer and release all who `wait`, as the controller is stopping."""
        for timer in (*self._save_timers.values(), *self._deletion_timers.values()):
            self._clock.cancel(timer)
        for waiter in chain(*self._waiters.values()):
            self._clock.wake(waiter)

    # What operators ask for

    def start(
        self,
        name: str,
        message: bytes,
        addresses: Sequence[int],
        policy: CampaignPolicy,
        assigned_waves: Sequence[int] = (),
    ) -> Campaign:
        """Start a campaign that sends a sealed request to these endpoints. Raises InputError if it can't.

        `assigned_waves` has the wave of each address, if they are only a part of the campaign.
        """
        if len(message) > _LARGEST_MESSAGE:
            raise InputError(f"the radio carries at most {_LARGEST_MESSAGE:,} bytes", "shorten the program")
        self._counters.check_room("message", _NUMBERS_IN_RESERVE)
        busy = {address for address in addresses if self._delivery_to(address).busy_with}
        if busy and policy.on_busy == "refuse":
            raise InputError(
                f"busy with another campaign: {list_endpoints(sorted(busy))}",
                "wait for it, or give --skip-busy or --replace",
            )
        skipped = busy if policy.on_busy == "skip" else set()
        message = _with_corr_id(message, self._counters.peek("campaign"))

        id_ = self._counters.take("campaign")
        campaign = Campaign(id_, name, RUNNING, self._clock.now_us, halt_on=policy.halt_on, message=message)
        self.known[id_] = campaign
        self._journal.put(PROGRAMS, (id_, message))
        waves = iter(assigned_waves or assign_waves(len(addresses) - len(skipped), policy.waves))
        for address in addresses:
            member = campaign.members[address] = CampaignMember(campaign, address)
            if address in skipped:
                member.state = MemberState.ENDED
                member.outcome = SKIPPED
                member.ended_us = self._clock.now_us
            else:
                member.wave = next(waves)
                self._enrol(member)
            if member.wave != 1:  # the first wave is saved as it is sent
                member.save(self._journal)
        self.on_wave_end(campaign)  # with nothing sent so far, this leads to the first wave
        return campaign

    def _enrol(self, member: CampaignMember) -> None:
        """Hand a new member to its endpoint's delivery, and flush the older requests that it replaces."""
        delivery = self._delivery_to(member.address)
        replaced = delivery.busy_with
        delivery.members.append(member)
        # A request that is delivered already needs nothing: the new one displaces it.
        for older in replaced:
            delivery.flush(older)

    def find(self, id_: int) -> Campaign:
        """Return the campaign with this id. Raises InputError if there is none."""
        if id_ not in self.known:
            raise InputError(f"there is no campaign {id_}", "see `fleetctl campaign list`")
        return self.known[id_]

    def cancel(self, id_: int, addresses: Sequence[int] | None, *, abort: bool) -> int:
        """Abort or flush these members, or with None, all. Return how many that applied to."""
        members = self.find(id_).members
        if addresses is None:
            chosen = list(members.values())
        else:
            chosen = [members[address] for address in addresses if address in members]
        # Held members go first, so that no wave is sent to them in between.
        chosen.sort(key=lambda member: member.state != MemberState.HELD)
        count = 0
        for member in chosen:
            if member.outcome in (None, *DOUBTFUL):
                delivery = self._delivery_to(member.address)
                applied = delivery.abort(member) if abort else delivery.flush(member)
                if applied:
                    count += 1
        return count

    def resume(self, id_: int) -> None:
        """Send the next wave of a halted campaign. Raises InputError if it is not halted."""
        campaign = self.find(id_)
        if campaign.state != HALTED:
            raise InputError(f"campaign {id_} is {campaign.state}, not halted")
        campaign.state = RUNNING
        campaign.ended_us = None
        self._send_wave(campaign, WaveTally.of(campaign).next_wave or 0)

    def discard(self, id_: int) -> None:
        """Delete a campaign as soon as it is done, as its results were copied. A restart forgets this."""
        campaign = self.find(id_)
        self._discarded.add(id_)
        self._clock.cancel(self._deletion_timers.get(id_))
        self._schedule_deletion(campaign)

    async def wait(self, id_: int) -> None:
        """Return once the campaign is done or halted, or the controller has stopped."""
        if self.find(id_).state == RUNNING:
            future = asyncio.get_running_loop().create_future()
            still_waiting = [waiter for waiter in self._waiters.get(id_, ()) if not waiter.done()]
            self._waiters[id_] = [*still_waiting, future]
            await future

    # From wave to wave

    def on_outcome(self, member: CampaignMember) -> None:
        """Count a member's first outcome, which may end its wave."""
        campaign = member.campaign
        if member.number:  # it was sent to
            campaign.unanswered -= 1
        if campaign.unanswered:
            return
        if campaign.state == RUNNING:
            self._clock.call_at_end_of_instant(lambda: self._end_wave(campaign))
        elif not any(each.state == MemberState.HELD for each in reversed(campaign.members.values())):
            # The campaign had halted, and its last held member has been cancelled.
            self._stop(campaign, DONE)

    def _end_wave(self, campaign: Campaign) -> None:
        if self._journal.alive and campaign.state == RUNNING and not campaign.unanswered:
            self.on_wave_end(campaign)

    def proceed(self, campaign: Campaign, tally: WaveTally) -> None:
        """Finish a campaign whose wave has ended, or halt it, or send its next wave."""
        if tally.next_wave is None:
            self._stop(campaign, DONE)
        elif too_many_failed(tally.failed, tally.sent, campaign.halt_on):
            self._stop(campaign, HALTED)
        else:
            self._send_wave(campaign, tally.next_wave)

    def _send_wave(self, campaign: Campaign, wave: int) -> None:
        """Send to a wave's members under one message number, so that they can share a multicast."""
        held = [member for member in campaign.members.values() if member.state == MemberState.HELD]
        campaign.wave = wave
        number = self._counters.take("message")
        self._by_number[number] = campaign
        for member in held:
            if member.wave == campaign.wave:
                campaign.unanswered += 1
                self._delivery_to(member.address).send(member, number)
        self._save(campaign)

    def _stop(self, campaign: Campaign, state: str) -> None:
        """Make a campaign DONE or HALTED. One that is done keeps only what a late answer needs."""
        campaign.state = state
        campaign.ended_us = self._clock.now_us
        self._save(campaign)
        if state == DONE:
            self._by_number = {n: other for n, other in self._by_number.items() if other is not campaign}
            campaign.members = {a: m for a, m in campaign.members.items() if m.outcome in DOUBTFUL}
            if not campaign.members:
                campaign.message = b""
            self._schedule_deletion(campaign)
        for waiter in self._waiters.pop(campaign.id, ()):
            self._clock.wake(waiter)

    # Saving and deleting

    def count_fragment(self, number: int, *, uplink: bool) -> None:
        """Count a fragment of the request with this message number, or with `uplink`, of an answer to it."""
        campaign = self._by_number.get(number) if number else None
        if campaign is None:
            return
        if uplink:
            campaign.uplink_fragments += 1
        else:
            campaign.downlink_fragments += 1
        if campaign.id not in self._save_timers:
            timer = self._clock.call_later(_SAVE_COUNTS_AFTER_US, self._save, campaign)
            self._save_timers[campaign.id] = timer

    def _save(self, campaign: Campaign) -> None:
        self._clock.cancel(self._save_timers.pop(campaign.id, None))
        campaign.save(self._journal)

    def _schedule_deletion(self, campaign: Campaign) -> None:
        if campaign.state != DONE:
            return
        kept_until_us = (campaign.ended_us or 0) + self._retention_us
        # On the hour, so that deletions gather.
        at_us = kept_until_us // HOUR * HOUR + HOUR
        if campaign.id in self._discarded:
            at_us = self._clock.now_us
        self._deletion_timers[campaign.id] = self._clock.call_at(
            at_us, lambda: self._clock.spawn(self._delete(campaign))
        )

    async def _delete(self, campaign: Campaign) -> None:
        """Remove a campaign from memory and from the store, with its program, members and responses."""
        member_keys = await self._store.read(
            "SELECT campaign, endpoint FROM members WHERE campaign = ?", campaign.id
        )
        if not self._journal.alive:
            return
        del self.known[campaign.id]
        del self._deletion_timers[campaign.id]
        self._discarded.discard(campaign.id)
        for member in campaign.members.values():
            if self._exists(member.address):
                self._delivery_to(member.address).forget(member)
        for key in member_keys:
            self._journal.delete(MEMBERS, key)
            self._journal.delete(RESPONSES, key)
        self._journal.delete(PROGRAMS, (campaign.id,))
        self._journal.delete(CAMPAIGNS, (campaign.id,))


def _with_corr_id(message: bytes, corr_id: int) -> bytes:
    """Give a sealed request this corrId, if it has none. A message that is no sound request is left alone."""
    try:
        opcode, payload = ota.unseal(message)
    except ota.IntegrityError:
        return message
    if opcode != ota.Opcode.REQUEST or plan_request(payload).corr_id is not None:
        return message
    # The field goes first, ahead of any bad bytes.
    amended = ota.seal(opcode, pb.C1219Req(corrId=corr_id).SerializeToString() + payload)
    if len(message) <= ota.MAX_MESSAGE_SIZE < len(amended):
        raise InputError("the program leaves no room for the campaign's corrId", "shorten it by a few bytes")
    return amended
