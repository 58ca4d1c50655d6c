"""Starting, steering and ending campaigns.

A campaign sends one program to a set of endpoints, its members, in one or more waves. A wave ends when each
of its members has an outcome, or at its deadline. A member that has none by then is *silent*: it keeps its
request, and counts as a failure until it answers. The campaign then halts if it has a gate or too many have
failed, or else sends the next wave. It is done when every member has an outcome, and is deleted once the
retention time has passed.

`delivery.py` takes the program to each member, and calls `Campaigns.on_outcome`.
"""

import asyncio
from collections.abc import Callable, Mapping, Sequence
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
    LAYOUTS,
    MEMBER_LAYOUTS,
    MEMBERS,
    PROGRAM_NAMES,
    PROGRAMS,
    RESPONSES,
    RUNNING,
    SKIPPED,
    Campaign,
    CampaignMember,
    MemberState,
)
from emcm.controller.wave_tally import WaveTally, extended_deadline_us, next_wave_deadline_us
from emcm.controller.waves import assign_mixed_waves, assign_waves, too_many_failed
from emcm.formats.values import quoted
from emcm.kernel.clock import HOUR, SECOND, Timer
from emcm.kernel.errors import InputError, suggest
from emcm.kernel.notation import list_endpoints
from emcm.kernel.store import Store
from emcm.program.plan import plan_message, plan_request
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
    # How long a wave waits for silent members. With None, the program's start and expiry decide.
    wave_timeout_us: int | None = None
    # Whether each wave takes its share of each group, and not the next endpoints in id order.
    mix: bool = False
    # Whether to halt after each wave but the last.
    gate: bool = False

    def __post_init__(self) -> None:
        if self.on_busy not in _ON_BUSY:
            cause = f"{quoted(self.on_busy)} is not a way to treat busy endpoints"
            raise InputError(cause, suggest(self.on_busy, _ON_BUSY))
        for share in (*self.waves, self.halt_on or 0):
            if not 0 <= share <= 1:
                raise InputError(
                    f"{share:g} is not a share of the endpoints", "give 0 to 1, like 0.1 for 10%"
                )
        if self.wave_timeout_us is not None and self.wave_timeout_us <= 0:
            raise InputError("a wave timeout of 0 lets no endpoint answer", "give a longer one, like 30m")

    def assign_waves(self, addresses: Sequence[int], groups: Mapping[str, Sequence[int]]) -> list[int]:
        """Return the wave of each of these endpoints. `groups` has the members of each group to mix."""
        if not self.mix:
            return assign_waves(len(addresses), self.waves)
        # Imported groups overlap, so an endpoint's kind is all the groups that it is in.
        kinds: dict[int, tuple[str, ...]] = dict.fromkeys(addresses, ())
        for name, members in groups.items():
            for address in kinds.keys() & members:
                kinds[address] += (name,)
        return assign_mixed_waves([kinds[address] for address in addresses], self.waves)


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
        # These four are by campaign id.
        self._waiters: dict[int, list[asyncio.Future[None]]] = {}
        self._save_timers: dict[int, Timer] = {}
        self._wave_timers: dict[int, Timer] = {}
        self._deletion_timers: dict[int, Timer] = {}
        self._discarded: set[int] = set()  # see `discard`
        # Each is called with every member that gets its first outcome.
        self.outcome_watchers: list[Callable[[CampaignMember], None]] = []
        # Each part of a split fleet holds only some of a campaign's members. It replaces this, and calls
        # `proceed` with the tally of all the parts.
        self.on_wave_end: Callable[[Campaign], None] = lambda each: self.proceed(each, self.tally(each))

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
            if campaign.state == RUNNING:
                # Members could not be heard while the controller was down, which is not their silence.
                campaign.heard_us = self._clock.now_us
                self._start_wave_timer(campaign)
                # The process may have stopped after a wave's last outcome, and before it went on.
                self._end_wave_soon(campaign)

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
                self._count_restored(member)
            if member.outcome in (None, *DOUBTFUL) and self._exists(member.address):
                delivery = deliveries[member.address] = self._delivery_to(member.address)
                delivery.restore(member)
        return list(deliveries.values())

    def _count_restored(self, member: CampaignMember) -> None:
        campaign = member.campaign
        if member.number:
            self._file_under(member.number, campaign)
        if member.state == MemberState.HELD:
            campaign.held += 1
        elif member.outcome is None:
            campaign.unanswered += 1
            if member.wave == campaign.wave:
                campaign.unanswered_in_wave += 1

    def halt(self) -> None:
        """Stop every timer and release all who `wait`, as the controller is stopping."""
        for timers in (self._save_timers, self._wave_timers, self._deletion_timers):
            for timer in timers.values():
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
        groups: Mapping[str, Sequence[int]] | None = None,
    ) -> Campaign:
        """Start a campaign that sends a sealed request to these endpoints. Raises InputError if it can't.

        `assigned_waves` has the wave of each address, if they are only a part of the campaign. Otherwise a
        policy that mixes needs the fleet's `groups`.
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
        campaign.wave_timeout_us = policy.wave_timeout_us
        campaign.gate = policy.gate
        self.known[id_] = campaign
        self._journal.put(PROGRAMS, (id_, message))
        enrolled = [address for address in addresses if address not in skipped]
        campaign.held = len(enrolled)
        waves = iter(assigned_waves or policy.assign_waves(enrolled, groups or {}))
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
        self._send_next_wave(campaign, self.tally(campaign))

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
        """Count a member's first outcome, which may end its wave or the campaign."""
        for watch in self.outcome_watchers:
            watch(member)
        campaign = member.campaign
        was_held = not member.number
        if was_held:
            self._on_held_member_cancelled(campaign)
            return
        campaign.unanswered -= 1
        is_in_wave = member.wave == campaign.wave
        if is_in_wave:
            campaign.unanswered_in_wave -= 1
        was_last_of_wave = is_in_wave and not campaign.unanswered_in_wave
        if was_last_of_wave or not campaign.unanswered:
            self._end_wave_soon(campaign)

    def _on_held_member_cancelled(self, campaign: Campaign) -> None:
        """Take a campaign out of its halt, once it has no wave left to resume with."""
        campaign.held -= 1
        if campaign.held or campaign.state != HALTED:
            return
        if campaign.unanswered:
            campaign.state = RUNNING
            campaign.ended_us = None
            self._save(campaign)
        else:
            self._stop(campaign, DONE)

    def _end_wave_soon(self, campaign: Campaign) -> None:
        """End the wave if it is over, once all else that happens at this instant has happened."""
        self._clock.call_at_end_of_instant(partial(self._end_wave, campaign))

    def _end_wave(self, campaign: Campaign) -> None:
        if self._journal.alive and campaign.state == RUNNING and campaign.is_wave_over(self._clock.now_us):
            self.on_wave_end(campaign)

    def tally(self, campaign: Campaign) -> WaveTally:
        """Count how the campaign's members in this process stand."""
        plan = plan_message(campaign.message)
        reply_us = 0
        if plan.start_us is not None or plan.expiry_us is not None:  # no other deadline rests on the radio
            members = campaign.members.values()
            open_ = (each.address for each in members if each.outcome is None and self._exists(each.address))
            radios = {self._delivery_to(address).station.radio for address in open_}
            reply_us = max((radio.timing.reply_us for radio in radios), default=0)
        return WaveTally.of(campaign, reply_us)

    def proceed(self, campaign: Campaign, tally: WaveTally) -> None:
        """Go on from a wave that is over: finish the campaign, wait on, halt, or send the next wave."""
        is_at_gate = campaign.gate and campaign.wave > 0
        if not tally.held_waves and not tally.silent:
            self._stop(campaign, DONE)
        elif not tally.held_waves:
            self._set_wave_deadline(campaign, None)
        elif later_us := extended_deadline_us(campaign, tally, self._clock.now_us):
            self._set_wave_deadline(campaign, later_us)
        elif is_at_gate or too_many_failed(tally.failed + tally.silent, tally.sent, campaign.halt_on):
            campaign.sent_at_halt = tally.sent
            campaign.failed_at_halt = tally.failed
            campaign.silent_at_halt = tally.silent
            self._stop(campaign, HALTED)
        else:
            self._send_next_wave(campaign, tally)

    def _send_next_wave(self, campaign: Campaign, tally: WaveTally) -> None:
        """Send to a wave's members under one message number, so that they can share a multicast."""
        held = [member for member in campaign.members.values() if member.state == MemberState.HELD]
        campaign.wave = min(tally.held_waves)
        in_wave = [member for member in held if member.wave == campaign.wave]
        campaign.held -= len(in_wave)
        campaign.unanswered += len(in_wave)
        campaign.unanswered_in_wave = len(in_wave)
        number = self._counters.take("message")
        self._file_under(number, campaign)
        for member in in_wave:
            self._delivery_to(member.address).send(member, number)
        self._set_wave_deadline(campaign, next_wave_deadline_us(campaign, tally, self._clock.now_us))

    def _file_under(self, number: int, campaign: Campaign) -> None:
        self._by_number[number] = campaign
        campaign.numbers.add(number)

    def _set_wave_deadline(self, campaign: Campaign, deadline_us: int | None) -> None:
        """Give the latest wave this deadline in place of any other, and save the campaign."""
        campaign.wave_deadline_us = deadline_us
        self._start_wave_timer(campaign)
        self._save(campaign)

    def _start_wave_timer(self, campaign: Campaign) -> None:
        self._clock.cancel(self._wave_timers.pop(campaign.id, None))
        if campaign.wave_deadline_us is not None:
            timer = self._clock.call_at(campaign.wave_deadline_us, self._end_wave_soon, campaign)
            self._wave_timers[campaign.id] = timer

    def _stop(self, campaign: Campaign, state: str) -> None:
        """Make a campaign DONE or HALTED. One that is done keeps only what a late answer needs."""
        campaign.state = state
        campaign.ended_us = self._clock.now_us
        self._set_wave_deadline(campaign, None)
        if state == DONE:
            while campaign.numbers:
                del self._by_number[campaign.numbers.pop()]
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

    def save_counts(self) -> None:
        """Save the fragment counts that have changed, without the usual delay."""
        for id_ in list(self._save_timers):
            self._save(self.known[id_])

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
        members = await self._store.read(
            "SELECT endpoint, l.endpoint NOT NULL, l.digest FROM members"
            " LEFT JOIN member_layouts l USING (campaign, endpoint) WHERE campaign = ?",
            campaign.id,
        )
        if not self._journal.alive or campaign.id not in self.known:
            return
        del self.known[campaign.id]
        del self._deletion_timers[campaign.id]
        self._discarded.discard(campaign.id)
        for member in campaign.members.values():
            if self._exists(member.address):
                self._delivery_to(member.address).forget(member)
        for address, has_own_layouts, layouts_digest in members:
            key = campaign.id, address
            self._journal.delete(MEMBERS, key)
            self._journal.delete(RESPONSES, key)
            if has_own_layouts:
                self._journal.delete(MEMBER_LAYOUTS, key)
                self._journal.delete(LAYOUTS, (campaign.id, layouts_digest))
        self._journal.delete(PROGRAM_NAMES, (campaign.id,))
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
