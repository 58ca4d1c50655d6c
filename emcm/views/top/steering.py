"""Resuming and aborting from `top`: saying what will happen, and then asking the fleet to do it.

Both act on all of a rollout or a campaign. So the counts here are of all its meters, whatever `--to` shows.
The functions block, so the dialog calls them in a thread.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from emcm.controller import reports
from emcm.controller.insight.campaigns import member_outcomes
from emcm.controller.stored import DOUBTFUL, HALTED, MemberState
from emcm.controller.targets import ALL
from emcm.kernel.errors import InputError
from emcm.kernel.store import Store
from emcm.rollout.stored import MeterStep, Stage, find_rollout, load_record
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query
from emcm.views.text import as_sentence, counted, describe_halt
from emcm.views.top.work import Work

Action = Literal["resume", "abort"]


class Confirmation(NamedTuple):
    """What the user is asked before an action is carried out."""

    action: Action
    work: Work
    name: str  # of its file
    wave: int  # the latest that had been sent by then
    sentences: list[str]  # what will happen

    @property
    def question(self) -> str:
        return f"{self.action.capitalize()} {self.work} ({self.name})?"


def prepare(state: Path, action: Action, work: Work) -> Confirmation:
    """Say what an action would do. Raises EmcmError if the fleet is stopped, or there is nothing to do."""
    socket_client.call(state, status={})
    describe = _describe_for_rollout if work.is_rollout else _describe_for_campaign
    return query(state, lambda store: describe(store, action, work))


def carry_out(state: Path, confirmed: Confirmation) -> None:
    """Do what the user has confirmed. Raises EmcmError, also if the confirmed wave is no longer the next."""
    work = confirmed.work
    if confirmed.action == "resume" and prepare(state, "resume", work).wave != confirmed.wave:
        raise InputError(f"{work} was resumed by someone else meanwhile", "look at its new wave first")
    if work.is_rollout:
        socket_client.call(state, rollout={confirmed.action: work.number})
    elif confirmed.action == "resume":
        socket_client.call(state, resume={"campaign": work.number})
    else:
        cancelled = socket_client.call(state, cancel={"campaign": work.number, "to": ALL, "abort": True})
        if not cancelled["endpoints"]:
            raise InputError(f"{work} had nothing left to withdraw")


async def _describe_for_rollout(store: Store, action: Action, work: Work) -> Confirmation:
    record = await load_record(store, (await find_rollout(store, work.number)).id, with_snapshots=False)
    rollout = record.rollout
    held = record.meters_at(MeterStep.HELD)
    if action == "resume":
        if rollout.state != Stage.HALTED:
            raise InputError(f"{work} is {rollout.state}, not halted")
        policy = record.request.policy
        waves = [meter.wave for meter in held]
        sentences = [
            as_sentence(f"halted: {rollout.note}"),
            *_describe_next_waves(waves, "writes to", "meter", policy.halt_on, gate=policy.gate),
        ]
    else:
        sent = record.meters_at(MeterStep.SENT)
        if not (rollout.is_running or held or sent):
            raise InputError(f"{work} is {rollout.state}, and has nothing left to withdraw")
        unsent = record.meters_at(MeterStep.UNREAD, MeterStep.READ, MeterStep.HELD)
        sentences = _describe_abort(len(unsent), len(sent), "meter")
        sentences.append(f"Nothing is undone. For that, run `rollout rollback {work.number}`.")
    name = rollout.name if rollout.undoes is None else f"rollback of {rollout.undoes}, {rollout.name}"
    return Confirmation(action, work, name, rollout.wave, sentences)


async def _describe_for_campaign(store: Store, action: Action, work: Work) -> Confirmation:
    campaign, _ = await reports.load_campaign(store, work.number)
    members = await member_outcomes(store, work.number)
    waves = [member.wave for member in members if member.state == MemberState.HELD]
    if action == "resume":
        if campaign.state != HALTED:
            raise InputError(f"{work} is {campaign.state}, not halted")
        sentences = [
            describe_halt(reports.halt_reason(campaign)),
            *_describe_next_waves(
                waves, "sends the program to", "endpoint", campaign.halt_on, gate=campaign.gate
            ),
        ]
    else:
        unanswered = sum(member.outcome in (None, *DOUBTFUL) for member in members)
        if not unanswered:
            raise InputError(f"{work} is {campaign.state}, and has nothing left to withdraw")
        sentences = _describe_abort(len(waves), unanswered - len(waves), "endpoint")
        sentences.append("What has run already is not undone.")
    return Confirmation(action, work, campaign.name, campaign.wave, sentences)


def _describe_next_waves(
    waves: Sequence[int], verb: str, noun: str, halt_on: float | None, *, gate: bool
) -> list[str]:
    """Say what a resume sends. `waves` has the wave of each member that is held."""
    if not waves:
        return ["No wave is left to send."]
    wave = min(waves)
    size = waves.count(wave)
    sentences = [f"Wave {wave} goes now, and {verb} {counted(size, noun)}."]
    if len(waves) == size:
        return [*sentences, "It is the last wave."]
    later = counted(len(waves) - size, f"more {noun}")
    if gate:
        return [*sentences, f"It then halts at the gate again, with {later} to go."]
    condition = "" if halt_on is None else f", unless more than {halt_on * 100:g}% have failed"
    return [*sentences, f"Later waves go to {later} without asking{condition}."]


def _describe_abort(unsent: int, unanswered: int, noun: str) -> list[str]:
    sentences = []
    if unsent:
        sentences.append(f"{counted(unsent, noun)} will not be sent the program.")
    if unanswered:
        sentences.append(
            f"The program is withdrawn from {counted(unanswered, noun)} with no answer so far."
            " An attempt that is running goes on to its end."
        )
    return [*sentences, "It can't be resumed afterwards."]
