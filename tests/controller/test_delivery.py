"""The table at the top of `delivery.py` is what the code does: every state is tried with every event."""

from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from emcm.controller import delivery
from emcm.controller.delivery import DeliveryServices, ProgramDelivery
from emcm.controller.downlink import Counters
from emcm.controller.stored import DOUBTFUL, AbortState, Campaign, CampaignMember, MemberState
from emcm.links.usp.radio_port import RadioTiming
from emcm.links.usp.transfer import TransferEvent
from emcm.protocols import ota

ANSWER = "the answer's code"


class Bench:
    """One member's delivery, with a journal that commits at once, and no radio."""

    def __init__(self):
        journal = Mock(then=lambda callback, *args: callback(*args))
        self.clock = Mock(now_us=0)
        station = SimpleNamespace(
            journal=journal, radio=SimpleNamespace(clock=self.clock, timing=RadioTiming())
        )
        self.counters = Counters(journal)
        self.delivery = ProgramDelivery(DeliveryServices(Mock(), self.counters, Mock()), station)
        campaign = Campaign(1, "test", "running", 0, message=ota.seal(ota.Opcode.REQUEST, b""))
        self.member = CampaignMember(campaign, address=1)
        self.delivery.members.append(self.member)

    @property
    def state(self):
        is_in_doubt = self.member.outcome in DOUBTFUL and self.member in self.delivery.members
        return "in doubt" if is_in_doubt else MemberState(self.member.state).name

    def do(self, event):
        member = self.member
        if event == "send":
            self.delivery.send(member, self.counters.take("message"))
        elif event in ("flush", "abort", "forget"):
            getattr(self.delivery, event)(member)
        elif event == "answer":
            self.delivery.on_answer(member.number, ANSWER, b"")
        elif event == "fragment":
            self.clock.now_us = member.deadline_us or 0
            self.delivery.on_answer_fragment(member.number)
        elif event == "deadline":
            self.clock.now_us, callback, *args = self.clock.call_at.call_args.args
            callback(*args)
        else:
            self.delivery.on_transfer_event(TransferEvent[event.removeprefix("abort ")], 1)


PATHS = {
    "HELD": [],
    "SENDING": ["send"],
    "FLUSHING": ["send", "flush"],
    "PENDING": ["send", "DELIVERED"],
    "in doubt": ["send", "FAILED"],
    "ENDED": ["send", "answer"],
}
# The events that each phrase of the table stands for, unless it is the name of one.
PHRASES = {
    "`send`, when its wave starts": ["send"],
    "`flush` or `abort`": ["flush", "abort"],
    "PROGRESS or ARRIVED": ["PROGRESS", "ARRIVED"],
    "an answer": ["answer"],
    "a fragment of its answer": ["fragment"],
    "the deadline": ["deadline"],
    "its abort is DELIVERED": ["abort DELIVERED"],
    "its abort is FLUSHED or FAILED": ["abort FLUSHED", "abort FAILED"],
    "its abort ends, in any way": ["abort DELIVERED", "abort FLUSHED", "abort FAILED"],
    "`forget`, as its campaign is deleted": ["forget"],
}


def read_table():
    """Return the next state and the effect, by state and event."""
    moves = {}
    for line in [line for line in delivery.__doc__.splitlines() if line.startswith("|")][2:]:
        states, phrase, next_state, effect = (cell.strip() for cell in line.strip("|").split("|"))
        for state in states.split(", "):
            for event in PHRASES.get(phrase, [phrase.strip("`")]):
                moves[state, event] = next_state, effect
    return moves


MOVES = read_table()
# What can come in any state, and what a transfer that is being flushed may still report.
OTHER_EVENTS = {(state, event) for state in PATHS for event in ("flush", "abort", "answer", "fragment")}
OTHER_EVENTS |= {("FLUSHING", "PROGRESS"), ("FLUSHING", "ARRIVED")}


def bench_in(state):
    bench = Bench()
    for event in PATHS[state]:
        bench.do(event)
    assert bench.state == state
    return bench


@pytest.mark.parametrize(("state", "event"), MOVES)
def test_each_row_is_a_move(state, event):
    next_state, effect = MOVES[state, event]
    bench = bench_in(state)
    member = bench.member
    if event.startswith("abort "):
        bench.do("abort")
        bench.clock.now_us += 1
    deadline_us = member.deadline_us
    outcome = member.outcome
    bench.do(event)

    assert bench.state == next_state
    assert (member.abort == AbortState.WANTED) == (effect == "an abort is wanted")
    if effect.startswith(ANSWER):
        outcome = ANSWER
    elif effect.isupper():
        outcome = effect
    assert member.outcome == outcome
    has_new_deadline = member.deadline_us not in (None, deadline_us)
    assert has_new_deadline == effect.startswith("the deadline")


@pytest.mark.parametrize(("state", "event"), sorted(OTHER_EVENTS - MOVES.keys()))
def test_any_other_event_changes_nothing(state, event):
    bench = bench_in(state)
    before = repr(bench.member)
    bench.do(event)
    assert repr(bench.member) == before
