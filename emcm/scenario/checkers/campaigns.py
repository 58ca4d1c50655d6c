"""The invariants of campaigns: what the media showed, against what the controller says."""

from collections.abc import MutableMapping
from typing import Any

from emcm.controller import queries
from emcm.controller.stored import DOUBTFUL, FLUSHED, SKIPPED, SUCCESS
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.usp.frames import ReceiveStatus
from emcm.scenario.checkers import Checker, CheckerContext, Violation
from emcm.scenario.checkers.attempts import ACKNOWLEDGED, MODEL, AttemptObserver, parse_request
from emcm.scenario.checkers.radio_observer import RadioObserver

ONE_OUTCOME = "one_outcome"
CHANGE_REPORTED = "change_is_reported"
# A late or repeated answer could overwrite an outcome. Older campaigns are looked at again at the end.
_ENDED_CAMPAIGNS_WATCHED = 10


class CampaignChecker(Checker):
    """Checks that each member of a campaign gets one outcome, and that it agrees with what was seen."""

    def __init__(self, context: CheckerContext) -> None:
        super().__init__(context)
        self.radio = RadioObserver(
            context.fleet, lambda address, text: context.report(Violation(ACKNOWLEDGED, text, address))
        )
        self.radio.on_answer = self._on_answer
        self.radio.on_delivered = self._on_delivered
        self._observers: dict[int, AttemptObserver] = {}
        # By campaign and address.
        self._outcomes: dict[tuple[int, int], str | None] = {}
        self._first_watched_campaign = 0
        self._checked_at_us: int | None = None
        context.timeline.listeners.append(self._on_event)

    def line_observer(self, address: int) -> AttemptObserver:
        if address not in self._observers:
            self._observers[address] = AttemptObserver(self.context, address, self.radio)
        return self._observers[address]

    async def between_steps(self) -> None:
        """Look only at recent campaigns, so that a step costs the same however many went before."""
        fleet = self.context.fleet
        if fleet.clock.now_us == self._checked_at_us:
            # Only time brings a commit, so the rows are as they were. This lets the step's tasks run.
            await fleet.store.flush()
            return
        await self._check_members(self._first_watched_campaign)
        self._checked_at_us = fleet.clock.now_us

    async def _check_members(self, first_campaign: int) -> None:
        """Check each outcome that is new, from that campaign on."""
        members = await queries.members_from(self.context.fleet.store, first_campaign)
        still_open = [member.campaign for member in members if member.outcome is None]
        newest = max((member.campaign for member in members), default=first_campaign)
        self._first_watched_campaign = min(still_open, default=newest) - _ENDED_CAMPAIGNS_WATCHED
        for campaign, address, number, _, outcome, message, _ in members:
            before = self._outcomes.get((campaign, address))
            if outcome == before:
                continue
            if before not in (None, *DOUBTFUL):
                self._report_violation(
                    ONE_OUTCOME, address, f"campaign {campaign} went from {before} to {outcome}"
                )
            self._outcomes[campaign, address] = outcome
            self.context.timeline.note(address, f"campaign {campaign} has the outcome {outcome}")
            self._check_outcome(address, number, outcome, message)

    async def at_end(self) -> None:
        await self._check_members(0)
        for member in await queries.open_members(self.context.fleet.store):
            finding = f"campaign {member.campaign} never ended; it is still '{member.state}'"
            self._report_violation(ONE_OUTCOME, member.address, finding)

    def _check_outcome(self, address: int, number: int, outcome: str | None, message: bytes | None) -> None:
        """Hold one outcome against what crossed the radio and the endpoint's serial line."""
        history = self.line_observer(address).history(number)
        was_delivered = history.attempts or self.radio.status(address, number) == ReceiveStatus.DELIVERED
        if outcome == FLUSHED and was_delivered:
            self._report_violation(ONE_OUTCOME, address, f"request {number} is FLUSHED, but it was delivered")
        elif outcome not in (None, FLUSHED, SKIPPED, *DOUBTFUL) and message not in history.answers:
            self._report_violation(
                ACKNOWLEDGED, address, f"the answer filed for request {number} was never sent"
            )
        elif outcome == SUCCESS and history.mismatch:
            self._report_violation(MODEL, address, f"request {number} is a SUCCESS, but {history.mismatch}")
        elif history.has_written and message is not None and _denies_any_change(message):
            detail = f"the response to request {number} says that the meter is unchanged, but it took a write"
            self._report_violation(CHANGE_REPORTED, address, detail)

    def _on_event(self, event: MutableMapping[str, Any]) -> None:
        if event["event"] == "operation":
            self.line_observer(event["endpoint"]).on_operation(event["index"])

    def _on_answer(self, address: int, number: int, message: bytes) -> None:
        if int.from_bytes(message[:2]) == ota.Opcode.ERROR_INDICATION:
            number = pb.ErrorInd.FromString(message[ota.HEADER_SIZE :]).detail
        if number and message not in (answers := self.line_observer(address).history(number).answers):
            answers.append(message)

    def _on_delivered(self, address: int, number: int) -> None:
        """Note that an endpoint has confirmed a message. An abort must stop the requests that it names."""
        message = self.radio.requests.get(number, b"")
        self.context.timeline.note(address, f"confirmed the delivery of message {number}")
        if int.from_bytes(message[:2]) != ota.Opcode.ABORT:
            return
        abort = pb.C1219AbortReq.FromString(message[ota.HEADER_SIZE :])
        for older, sent in self.radio.requests.items():
            request = parse_request(sent) if older < number else None
            if request is not None and (not abort.HasField("corrId") or abort.corrId == request.corrId):
                self.line_observer(address).history(older).stopped_by = "an abort"

    def _report_violation(self, invariant: str, address: int, detail: str) -> None:
        self.context.report(Violation(invariant, detail, address))


def _denies_any_change(message: bytes) -> bool:
    """Whether this is the response to a failed request, and does not warn that the meter may have changed."""
    if int.from_bytes(message[:2]) != ota.Opcode.RESPONSE:
        return False
    response = pb.C1219Rsp.FromString(message[ota.HEADER_SIZE :])
    return response.resultCode != pb.SUCCESS and not response.meterMayHaveChanged


CHECKERS = (CampaignChecker,)
