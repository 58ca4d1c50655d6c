"""Expectations about a campaign."""

import asyncio
from collections import Counter
from contextlib import suppress
from itertools import islice
from typing import Annotated

from google.protobuf.message import DecodeError
from pydantic import Field

from emcm.controller import queries, reports
from emcm.controller.outcomes import parse_outcome
from emcm.controller.reports import MemberResult
from emcm.formats.forms import Bool, Duration, Form, Hex, Share, Text, between, one_of, typed
from emcm.formats.values import format_duration
from emcm.kernel.clock import DAY, SECOND
from emcm.kernel.errors import InputError
from emcm.program.masking import holds_secret
from emcm.protocols import ota
from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.pb import wire
from emcm.scenario.checkers import Violation, model
from emcm.scenario.checkers.campaigns import CampaignChecker
from emcm.scenario.checkers.observing import meter_of
from emcm.scenario.context import EXPECTATION, ScenarioContext, SentCampaign
from emcm.scenario.steps import Step

_CAUSES = [name.lower() for name in pb.FailureCause.keys()[1:]]
_Count = Annotated[int, between(0, 1 << 32)]
_LAST_ECHOED_FIELD = pb.Result.MAXLENGTH_FIELD_NUMBER
PATIENCE_US = 400 * DAY


async def await_campaign(context: ScenarioContext, id_: int, patience_us: int) -> None:
    """Return once the campaign is done or halted, or else after that much fleet time."""
    with suppress(TimeoutError):
        async with asyncio.timeout(patience_us / SECOND):
            await context.fleet.controller_host.wait(id_)


class _ExpectedResult(Form):
    """What a response should say of one operation."""

    operation: _Count
    hex: Hex | None = None
    text: Text | None = None
    size: _Count | None = None
    refused: Annotated[str, one_of(*(code.name.lower() for code in ResponseCode if code))] | None = None
    as_in_meter: Bool = False
    procedure_result: _Count | None = None


class ExpectOutcome(Step):
    """Wait for a campaign to end, and check each endpoint's outcome, response and traffic."""

    verb = "expect"
    outcome: Annotated[str, typed(parse_outcome)] = Field(alias="expect")
    of: Text | None = None
    to: Text = "all"
    # The share of the members that must have the outcome. The other keys are checked on those that do.
    at_least: Share | None = None
    cause: Annotated[str, one_of(*_CAUSES)] | None = None
    retries: _Count | None = None
    sessions: _Count | None = None
    logons: _Count | None = None
    started: Duration | None = None
    ended: Duration | None = None
    within: Duration = 5 * SECOND
    operations: list[_Count] | None = None
    results: list[_ExpectedResult] = Field(default_factory=list)
    least_fragments: _Count | None = None
    most_fragments: _Count | None = None
    resent_after_ack: _Count | None = None

    @property
    def keys_for_checkers(self) -> list[str]:
        return [key for key in ("sessions", "logons", "resent_after_ack") if getattr(self, key) is not None]

    async def play(self, context: ScenarioContext) -> None:
        sent = context.campaign(self.of)
        fleet = context.fleet
        await await_campaign(context, sent.id, PATIENCE_US)
        chosen = set(fleet.resolve(self.to))
        results = [
            result for result in await reports.results(fleet.store, sent.id) if result.address in chosen
        ]
        if not results:
            raise InputError("the campaign went to none of these endpoints", "correct 'to' or 'of'")
        campaign, message = await reports.load_campaign(fleet.store, sent.id)
        if self.at_least is not None:
            self._check_share(results, self.at_least)
            results = [result for result in results if result.outcome == self.outcome]
        for result in results:
            if result.outcome != self.outcome:
                context.expect("the outcome", self.outcome, _describe_outcome(result), result.address)
            await self._check_media(context, sent, result.address)
            self._check_response(context, sent, result, message)
        fragments = campaign.downlink_fragments
        if self.least_fragments is not None and fragments < self.least_fragments:
            context.expect("fragments sent", f"at least {self.least_fragments}", fragments)
        if self.most_fragments is not None and fragments > self.most_fragments:
            context.expect("fragments sent", f"at most {self.most_fragments}", fragments)

    def _check_share(self, results: list[MemberResult], least: float) -> None:
        """Fail unless that share of the members have the outcome. It names one of the commonest others."""
        others = [result for result in results if result.outcome != self.outcome]
        count = len(results) - len(others)
        if count / len(results) >= least:
            return
        commonest, how_many = Counter(map(_describe_outcome, others)).most_common(1)[0]
        example = next(result for result in others if _describe_outcome(result) == commonest)
        detail = (
            f"the outcome: expected {self.outcome} on at least {least * 100:.10g}%,"
            f" found it on {count:,} of {len(results):,}; {how_many:,} had {commonest}"
        )
        raise Violation(EXPECTATION, detail, example.address)

    async def _check_media(self, context: ScenarioContext, sent: SentCampaign, address: int) -> None:
        """Check what the checkers saw of this request, on the line and on the air."""
        if not self.keys_for_checkers:
            return
        number = (await queries.find_member(context.fleet.store, sent.id, address)).number
        checker = context.checker(CampaignChecker)
        history = checker.line_observer(address).history(number)
        for what, wanted, found in (
            ("sessions with the meter", self.sessions, history.attempts),
            ("logons", self.logons, history.logons),
            ("fragments sent again after their ACK", self.resent_after_ack, checker.radio.resent[number]),
        ):
            if wanted is not None:
                context.expect(what, wanted, found, address)

    def _check_response(
        self, context: ScenarioContext, sent: SentCampaign, result: MemberResult, request: bytes
    ) -> None:
        """Check one endpoint's response: its cause, retries, times and results."""
        response = result.answer
        address = result.address
        if not isinstance(response, pb.C1219Rsp):
            if self.model_fields_set & {"cause", "retries", "started", "ended", "operations", "results"}:
                context.expect("the answer", "a response", "none", address)
            return
        if self.cause is not None:
            cause = pb.FailureCause.Name(response.failureCause).lower() if response.failureCause else "none"
            context.expect("the cause", self.cause, cause, address)
        if self.retries is not None:
            context.expect("retries", self.retries, response.numRetriesUsed, address)
        for what, wanted_us, seconds in (
            ("start", self.started, response.startTime),
            ("end", self.ended, response.endTime),
        ):
            found_us = (seconds - sent.at_us // SECOND) * SECOND
            if wanted_us is not None and not 0 <= found_us - wanted_us <= self.within:
                wanted = f"{format_duration(wanted_us)} after the send, within {format_duration(self.within)}"
                context.expect(
                    f"the {what}", wanted, f"{found_us // SECOND}s" if seconds else "none", address
                )
        if self.operations is not None:
            found = [each.operationIndex for each in response.results]
            context.expect("the operations reported", self.operations, found, address)
        for wanted_result in self.results:
            _check_result(context, address, wanted_result, response, request)


def _describe_outcome(result: MemberResult) -> str:
    outcome = result.outcome or result.state
    return f"{outcome} ({result.failure})" if result.failure else outcome


def _check_result(
    context: ScenarioContext, address: int, wanted: _ExpectedResult, response: pb.C1219Rsp, request: bytes
) -> None:
    """Check what a response says of one operation."""
    what = f"operation {wanted.operation}"
    result = next((each for each in response.results if each.operationIndex == wanted.operation), None)
    if result is None:
        raise Violation(EXPECTATION, f"{what}: expected a result, found none", address)
    context.expect(
        f"{what}, the meter's answer",
        wanted.refused or "ok",
        ResponseCode(result.c1218ResultCode).name.lower(),
        address,
    )
    if wanted.procedure_result is not None:
        found = result.C1219ProcedureResultCode if result.HasField("C1219ProcedureResultCode") else "none"
        context.expect(f"{what}, the procedure's result", wanted.procedure_result, found, address)
    data = result.tableData
    is_secret = holds_secret(result)
    if wanted.size is not None:
        context.expect(f"{what}, bytes read", wanted.size, len(data), address)
    if wanted.text is not None and is_secret:
        context.expect_bytes(
            what, wanted.text.encode(), data.decode("latin-1").encode(), address, is_secret=True
        )
    elif wanted.text is not None:
        context.expect(what, repr(wanted.text), repr(data.decode("latin-1")), address)
    if wanted.hex is not None:
        context.expect_bytes(what, wanted.hex, data, address, is_secret=is_secret)
    operation = _operation_sent(request, wanted.operation)
    if operation is not None:
        context.expect(
            f"{what}, the fields that its result repeats", _echo(operation), _echo(result), address
        )
    if wanted.as_in_meter:
        meter = meter_of(context.fleet, address)
        table = meter.read(model.table_of(result), context.fleet.clock.now_us)
        if operation is None or table is None:
            raise Violation(EXPECTATION, f"{what}: the meter has no such table to compare with", address)
        context.expect_bytes(what, model.part_read(operation, table), data, address, is_secret=is_secret)


def _operation_sent(request: bytes, index: int) -> pb.Operation | None:
    """Return an operation of the request, or None if it was not sent or does not parse."""
    number = pb.C1219Req.OPERATIONS_FIELD_NUMBER
    fields = (whole for field, _, _, whole in wire.fields(request[ota.HEADER_SIZE :]) if field == number)
    try:
        return pb.C1219Req.FromString(next(islice(fields, index, None), b"")).operations[0]
    except (DecodeError, IndexError):
        return None


def _echo(entry: pb.Operation | pb.Result) -> dict[str, int]:
    """Return the fields by which a result says which operation it belongs to."""
    return {field.name: value for field, value in entry.ListFields() if field.number <= _LAST_ECHOED_FIELD}


STEPS = (ExpectOutcome,)
