"""Starting, steering and ending campaigns."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from math import ceil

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


@dataclass(frozen=True, slots=True)
class CampaignPolicy:
    on_busy: str = "refuse"  # or "skip", or "replace"
    waves: Sequence[float] = ()  # cumulative shares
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

    sent: int
    failed: int
    next_wave: int | None

    @classmethod
    def of(cls, campaign: Campaign) -> "WaveTally":
        members = campaign.members.values()
        sent = [member for member in members if member.number]
        held = (member.wave for member in members if member.state == MemberState.HELD)
        return cls(len(sent), sum(member.outcome != SUCCESS for member in sent), min(held, default=None))


class Campaigns:
    def __init__(
        self, store: Store, counters: Counters, desk: Callable[[int], ProgramDelivery], retention_us: int
    ) -> None:
        self._store, self._clock, self._counters = store, store.clock, counters
        self._journal, self._desk, self._retention_us = counters.journal, desk, retention_us
        self._exists: Callable[[int], bool] = lambda _: True
        self.known: dict[int, Campaign] = {}
        self._by_number: dict[int, Campaign] = {}
        self._waiters: dict[int, list[asyncio.Future[None]]] = {}
        self._tally_timers: dict[int, Timer] = {}
        self._expiry_timers: dict[int, Timer] = {}
        # A job holds only a part of a campaign. It replaces this, and proceeds on the tally of all parts.
        self.on_wave_end: Callable[[Campaign], None] = lambda each: self.proceed(each, WaveTally.of(each))

    async def restore(self, exists: Callable[[int], bool]) -> None:
        self._exists = exists
        for row in await self._store.read(CAMPAIGNS.select):
            campaign = self.known[row[0]] = Campaign(*row)
            self._expire(campaign)
        open_ones = f"campaign IN (SELECT id FROM campaigns WHERE state != '{DONE}')"
        wanted = f"WHERE {open_ones} OR outcome IN {DOUBTFUL}"
        for id_, message in await self._store.read(
            f"{PROGRAMS.select} WHERE campaign IN (SELECT campaign FROM members {wanted})"
        ):
            self.known[id_].message = message
        desks: dict[int, ProgramDelivery] = {}
        for id_, *columns in await self._store.read(f"{MEMBERS.select} {wanted} ORDER BY campaign, endpoint"):
            campaign = self.known[id_]
            member = campaign.members[columns[0]] = CampaignMember(campaign, *columns)
            if campaign.state != DONE:
                self._by_number[member.number] = campaign
                campaign.unanswered += member.outcome is None and member.state != MemberState.HELD
            if member.outcome in (None, *DOUBTFUL) and exists(member.address):
                desks.setdefault(member.address, self._desk(member.address)).restore(member)
        for desk in desks.values():
            desk.pump(resumed=True)
        for campaign in self.known.values():
            if campaign.state == RUNNING and not campaign.unanswered:
                # The process stopped after a wave's last outcome was committed, and before it went on.
                self._clock.call_at_end_of_instant(partial(self._end_wave, campaign))

    def halt(self) -> None:
        for timer in (*self._tally_timers.values(), *self._expiry_timers.values()):
            self._clock.cancel(timer)
        for waiter in chain(*self._waiters.values()):
            self._clock.wake(waiter)

    def start(
        self,
        name: str,
        message: bytes,
        addresses: Sequence[int],
        policy: CampaignPolicy,
        dealt: Sequence[int] = (),
    ) -> Campaign:
        """`dealt` is the wave of each address, if they are only a part of the campaign."""
        if len(message) > _LARGEST_MESSAGE:
            raise InputError(f"the radio carries at most {_LARGEST_MESSAGE:,} bytes", "shorten the program")
        self._counters.check_room("message", _NUMBERS_IN_RESERVE)
        busy = {address for address in addresses if self._desk(address).busy_with}
        if busy and policy.on_busy == "refuse":
            raise InputError(
                f"busy with another campaign: {list_endpoints(sorted(busy))}",
                "wait for it, or give --skip-busy or --replace",
            )
        skipped = busy if policy.on_busy == "skip" else set()
        message = _with_corr_id(message, self._counters.peek("campaign"))
        id_ = self._counters.take("campaign")
        campaign = self.known[id_] = Campaign(id_, name, RUNNING, self._clock.now_us, halt_on=policy.halt_on)
        campaign.message = message
        self._journal.put(PROGRAMS, (id_, campaign.message))
        waves = iter(dealt or assign_waves(len(addresses) - len(skipped), policy.waves))
        for address in addresses:
            member = campaign.members[address] = CampaignMember(campaign, address)
            if address in skipped:
                member.state, member.outcome, member.ended_us = MemberState.ENDED, SKIPPED, self._clock.now_us
            else:
                member.wave = next(waves)
                self._enrol(member)
            if member.wave != 1:
                member.save(self._journal)
        self.on_wave_end(campaign)
        return campaign

    def find(self, id_: int) -> Campaign:
        if id_ not in self.known:
            raise InputError(f"there is no campaign {id_}", "see `fleetctl campaign list`")
        return self.known[id_]

    def cancel(self, id_: int, addresses: Sequence[int] | None, *, abort: bool) -> int:
        """Abort or flush members, and return how many that applied to."""
        members = self.find(id_).members
        chosen = [
            members[address]
            for address in (members if addresses is None else addresses)
            if address in members
        ]
        # Held members go first, so that no wave is sent to them in between.
        chosen.sort(key=lambda member: member.state != MemberState.HELD)
        act = ProgramDelivery.abort if abort else ProgramDelivery.flush
        return sum(act(self._desk(m.address), m) for m in chosen if m.outcome in (None, *DOUBTFUL))

    def resume(self, id_: int) -> None:
        campaign = self.find(id_)
        if campaign.state != HALTED:
            raise InputError(f"campaign {id_} is {campaign.state}, not halted")
        campaign.state, campaign.ended_us = RUNNING, None
        self._send_wave(campaign, WaveTally.of(campaign).next_wave or 0)

    def proceed(self, campaign: Campaign, tally: WaveTally) -> None:
        if tally.next_wave is None:
            self._stop(campaign, DONE)
        elif campaign.halt_on is not None and tally.failed > campaign.halt_on * tally.sent + 1e-9:
            self._stop(campaign, HALTED)
        else:
            self._send_wave(campaign, tally.next_wave)

    async def wait(self, id_: int) -> None:
        """Return once the campaign is done or halted, or the controller has stopped."""
        if self.find(id_).state == RUNNING:
            future = asyncio.get_running_loop().create_future()
            waiters = self._waiters.setdefault(id_, [])
            waiters[:] = [*(waiter for waiter in waiters if not waiter.done()), future]
            await future

    def on_outcome(self, member: CampaignMember) -> None:
        campaign = member.campaign
        if member.number:
            campaign.unanswered -= 1
        if campaign.unanswered:
            return
        if campaign.state == RUNNING:
            self._clock.call_at_end_of_instant(lambda: self._end_wave(campaign))
        elif not any(each.state == MemberState.HELD for each in reversed(campaign.members.values())):
            self._stop(campaign, DONE)

    def count_fragment(self, number: int, *, uplink: bool) -> None:
        campaign = self._by_number.get(number) if number else None
        if campaign is None:
            return
        campaign.uplink_fragments += uplink
        campaign.downlink_fragments += not uplink
        if campaign.id not in self._tally_timers:
            self._tally_timers[campaign.id] = self._clock.call_later(SECOND // 2, self._save, campaign)

    def _enrol(self, member: CampaignMember) -> None:
        desk = self._desk(member.address)
        older = desk.busy_with
        desk.members.append(member)
        # A request that is delivered already needs nothing: the new one displaces it.
        for each in older:
            desk.flush(each)

    def _end_wave(self, campaign: Campaign) -> None:
        if self._journal.alive and campaign.state == RUNNING and not campaign.unanswered:
            self.on_wave_end(campaign)

    def _send_wave(self, campaign: Campaign, wave: int) -> None:
        held = [member for member in campaign.members.values() if member.state == MemberState.HELD]
        campaign.wave = wave
        number = self._counters.take("message")
        self._by_number[number] = campaign
        for member in held:
            if member.wave == campaign.wave:
                campaign.unanswered += 1
                self._desk(member.address).send(member, number)
        self._save(campaign)

    def _stop(self, campaign: Campaign, state: str) -> None:
        campaign.state, campaign.ended_us = state, self._clock.now_us
        self._save(campaign)
        if state == DONE:
            self._by_number = {n: other for n, other in self._by_number.items() if other is not campaign}
            campaign.members = {a: m for a, m in campaign.members.items() if m.outcome in DOUBTFUL}
            campaign.message = campaign.message if campaign.members else b""
            self._expire(campaign)
        for waiter in self._waiters.pop(campaign.id, ()):
            self._clock.wake(waiter)

    def _save(self, campaign: Campaign) -> None:
        self._clock.cancel(self._tally_timers.pop(campaign.id, None))
        campaign.save(self._journal)

    def _expire(self, campaign: Campaign) -> None:
        if campaign.state == DONE:
            # On the hour, so that deletions gather.
            at_us = ((campaign.ended_us or 0) + self._retention_us) // HOUR * HOUR + HOUR
            self._expiry_timers[campaign.id] = self._clock.call_at(
                at_us, lambda: self._clock.spawn(self._delete(campaign))
            )

    async def _delete(self, campaign: Campaign) -> None:
        rows = await self._store.read(
            "SELECT campaign, endpoint FROM members WHERE campaign = ?", campaign.id
        )
        if not self._journal.alive:
            return
        del self.known[campaign.id], self._expiry_timers[campaign.id]
        for member in campaign.members.values():
            if self._exists(member.address):
                self._desk(member.address).forget(member)
        for key in rows:
            self._journal.delete(MEMBERS, key)
            self._journal.delete(RESPONSES, key)
        self._journal.delete(PROGRAMS, (campaign.id,))
        self._journal.delete(CAMPAIGNS, (campaign.id,))


def _with_corr_id(message: bytes, corr_id: int) -> bytes:
    """Only a sound request that has none is changed. The field goes first, ahead of any bad bytes."""
    try:
        opcode, payload = ota.unseal(message)
    except ota.IntegrityError:
        return message
    if opcode != ota.Opcode.REQUEST or plan_request(payload).corr_id is not None:
        return message
    amended = ota.seal(opcode, pb.C1219Req(corrId=corr_id).SerializeToString() + payload)
    if len(message) <= ota.MAX_MESSAGE_SIZE < len(amended):
        raise InputError("the program leaves no room for the campaign's corrId", "shorten it by a few bytes")
    return amended


def assign_waves(size: int, shares: Sequence[float]) -> list[int]:
    """The wave of each member, from 1. Whoever the shares leave over goes last."""
    waves: list[int] = []
    for share in (*shares, 1.0):
        more = min(size, ceil(size * share - 1e-9)) - len(waves)
        waves += [(waves[-1] if waves else 0) + 1] * more
    return waves
