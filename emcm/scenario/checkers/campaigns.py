"""The invariants of campaigns: what the media showed, against what the controller says."""

from collections.abc import MutableMapping
from typing import Any

from emcm.controller.stored import DOUBTFUL, FLUSHED, SKIPPED, SUCCESS
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.usp.frames import ReceiveStatus
from emcm.scenario.checkers import Checker, CheckerContext, Violation
from emcm.scenario.checkers.attempts import ACKNOWLEDGED, MODEL, AttemptObserver, parse_request
from emcm.scenario.checkers.radio_observer import RadioObserver

ONE_OUTCOME, CHANGE_REPORTED = "one_outcome", "change_is_reported"
# A late or repeated answer could overwrite an outcome. Older campaigns are looked at again at the end.
_ENDED_CAMPAIGNS_WATCHED = 10


class CampaignChecker(Checker):
    def __init__(self, post: CheckerContext) -> None:
        super().__init__(post)
        self.air = RadioObserver(
            post.fleet, lambda address, text: post.report(Violation(ACKNOWLEDGED, text, address))
        )
        self.air.on_answer, self.air.on_delivered = self._on_answer, self._on_delivered
        self._watches: dict[int, AttemptObserver] = {}
        self._outcomes: dict[tuple[int, int], str] = {}
        self._first_watched_campaign = 0
        post.timeline.listeners.append(self._on_event)

    def witness(self, address: int) -> AttemptObserver:
        if address not in self._watches:
            self._watches[address] = AttemptObserver(self.post, address, self.air)
        return self._watches[address]

    async def between_steps(self) -> None:
        """Look only at recent campaigns, so that a step costs the same however many went before."""
        await self._check_members(self._first_watched_campaign)

    async def _check_members(self, first_campaign: int) -> None:
        rows = await self.post.fleet.store.read(
            "SELECT campaign, endpoint, number, outcome, message FROM members"
            " LEFT JOIN responses USING (campaign, endpoint) WHERE campaign >= ?",
            first_campaign,
        )
        still_open = [campaign for campaign, _, _, outcome, _ in rows if outcome is None]
        newest = max((row[0] for row in rows), default=first_campaign)
        self._first_watched_campaign = min(still_open, default=newest) - _ENDED_CAMPAIGNS_WATCHED
        for campaign, address, number, outcome, message in rows:
            before = self._outcomes.get((campaign, address))
            if outcome == before:
                continue
            if before not in (None, *DOUBTFUL):
                self._breach(ONE_OUTCOME, address, f"campaign {campaign} went from {before} to {outcome}")
            self._outcomes[campaign, address] = outcome
            self.post.timeline.note(address, f"campaign {campaign} has the outcome {outcome}")
            self._check_outcome(address, number, outcome, message)

    async def at_end(self) -> None:
        await self._check_members(0)
        for campaign, address, state in await self.post.fleet.store.read(
            "SELECT campaign, endpoint, state FROM members WHERE outcome IS NULL"
        ):
            self._breach(ONE_OUTCOME, address, f"campaign {campaign} never ended; it is still '{state}'")

    def _check_outcome(self, address: int, number: int, outcome: str | None, message: bytes | None) -> None:
        history = self.witness(address).history(number)
        if outcome == FLUSHED and (
            history.attempts or self.air.standing(address, number) == ReceiveStatus.DELIVERED
        ):
            self._breach(ONE_OUTCOME, address, f"request {number} is FLUSHED, but it was delivered")
        elif outcome not in (None, FLUSHED, SKIPPED, *DOUBTFUL) and message not in history.answers:
            self._breach(ACKNOWLEDGED, address, f"the answer filed for request {number} was never sent")
        elif outcome == SUCCESS and history.mismatch:
            self._breach(MODEL, address, f"request {number} is a SUCCESS, but {history.mismatch}")
        elif history.has_written and message is not None and _denies_any_change(message):
            detail = f"the response to request {number} says that the meter is unchanged, but it took a write"
            self._breach(CHANGE_REPORTED, address, detail)

    def _on_event(self, event: MutableMapping[str, Any]) -> None:
        if event["event"] == "operation":
            self.witness(event["endpoint"]).on_operation(event["index"])

    def _on_answer(self, address: int, number: int, message: bytes) -> None:
        if int.from_bytes(message[:2]) == ota.Opcode.ERROR_INDICATION:
            number = pb.ErrorInd.FromString(message[ota.HEADER_SIZE :]).detail
        if number and message not in (answers := self.witness(address).history(number).answers):
            answers.append(message)

    def _on_delivered(self, address: int, number: int) -> None:
        message = self.air.requests.get(number, b"")
        self.post.timeline.note(address, f"confirmed the delivery of message {number}")
        if int.from_bytes(message[:2]) != ota.Opcode.ABORT:
            return
        abort = pb.C1219AbortReq.FromString(message[ota.HEADER_SIZE :])
        for older, sent in self.air.requests.items():
            request = parse_request(sent) if older < number else None
            if request is not None and (not abort.HasField("corrId") or abort.corrId == request.corrId):
                self.witness(address).history(older).stopped_by = "an abort"

    def _breach(self, invariant: str, address: int, detail: str) -> None:
        self.post.report(Violation(invariant, detail, address))


def _denies_any_change(message: bytes) -> bool:
    """Whether this is the response to a failed request, and does not warn that the meter may have changed."""
    if int.from_bytes(message[:2]) != ota.Opcode.RESPONSE:
        return False
    response = pb.C1219Rsp.FromString(message[ota.HEADER_SIZE :])
    return response.resultCode != pb.SUCCESS and not response.meterMayHaveChanged


CHECKERS = (CampaignChecker,)
