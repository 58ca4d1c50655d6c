"""Steps that send, withdraw and wait."""

from typing import Annotated, Any

from pydantic import Field, PrivateAttr

from emcm.controller.campaigns import CampaignPolicy
from emcm.formats.forms import Bool, Duration, Hex, Share, Text, between, one_of, typed
from emcm.formats.values import parse_duration, parse_hex
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.program.source import ProgramSource, check, load
from emcm.program.source.yaml_form import read_tree
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.pb import wire
from emcm.protocols.usp.frames import FRAGMENT_SIZE, MAX_FRAGMENTS
from emcm.scenario.context import ScenarioContext, SentCampaign
from emcm.scenario.steps import Step, StepSource


def parse_offset(text: str) -> int:
    return -parse_duration(text.strip()[1:]) if text.strip().startswith("-") else parse_duration(text)


Offset = Annotated[int, typed(parse_offset)]
_HEX = "hex:"
# What the radio can carry, which is more than an endpoint takes.
_LARGEST_MESSAGE = MAX_FRAGMENTS * FRAGMENT_SIZE


class SendProgram(Step):
    send: Any
    name: Text | None = Field(None, alias="as")
    to: Text = "all"
    start_in: Offset | None = None
    expire_in: Offset | None = None
    repeat: Annotated[int, between(1, 10_000)] = 1
    append: Hex = b""
    corrupt: Annotated[str, one_of("payload", "header")] | None = None
    unchecked: Bool = False
    on_busy: Annotated[str, one_of("refuse", "skip", "replace")] = "refuse"
    waves: list[Share] = Field(default_factory=list)
    halt_on: Share | None = None
    _source: ProgramSource = PrivateAttr()

    def prepare(self, setting: StepSource) -> None:
        super().prepare(setting)
        if isinstance(self.send, str) and not self.send.strip():
            raise InputError("send is empty", "give a program, or the path of one")
        if not isinstance(self.send, str):
            source = read_tree(setting.tree.part(("send",), self.send), setting.layout.zone)
        elif self.send.startswith(_HEX):
            source = ProgramSource.of(setting.tree.name, parse_hex(self.send.removeprefix(_HEX)))
        else:
            source = load(setting.folder / self.send, zone=setting.layout.zone, checked=not self.unchecked)
        if self.repeat > 1:
            number = pb.C1219Req.OPERATIONS_FIELD_NUMBER
            operations = b"".join(
                whole for field, _, _, whole in wire.fields(source.payload) if field == number
            )
            if len(operations) * self.repeat > _LARGEST_MESSAGE:
                cause = f"repeated, the program passes the limit of {_LARGEST_MESSAGE:,} bytes"
                raise InputError(cause, "lower `repeat`")
            source = source.with_payload(source.payload + operations * (self.repeat - 1))
        if not self.unchecked:
            check(source)
        self._source = source.with_payload(source.payload + self.append) if self.append else source

    async def play(self, stage: ScenarioContext) -> None:
        fleet = stage.fleet
        policy = CampaignPolicy(self.on_busy, self.waves, self.halt_on)
        names = None if self.unchecked else self._source.names
        while True:
            controller, at_us = await fleet.controller_host.up(), fleet.clock.now_us
            id_ = await fleet.start_campaign(
                self.name or f"line {self.line}", self._message(at_us), self.to, policy, names
            )
            # A restart in that instant may have lost the campaign, as it would a user's command.
            if (now := await fleet.controller_host.up()) is controller or id_ in now.campaigns.known:
                break
        stage.campaigns[""] = stage.campaigns[self.name or ""] = SentCampaign(
            id_, at_us, fleet.resolve(self.to)
        )

    def _message(self, now_us: int) -> bytes:
        start, expiry = (
            None if us is None else (now_us + us) // SECOND for us in (self.start_in, self.expire_in)
        )
        if not all(0 <= time_s <= 0xFFFF_FFFF for time_s in (start or 0, expiry or 0)):
            raise InputError("a request's times lie from 1970 to 2106", "shorten `start_in` or `expire_in`")
        message = bytearray(self._source.amended(pb.C1219Req(startTime=start, expiryTime=expiry)).message)
        if self.corrupt is not None:
            message[-1 if self.corrupt == "payload" else 3] ^= 0x01
        return bytes(message)


class AbortProgram(Step):
    to: Text = Field(alias="abort")
    of: Text | None = None

    async def play(self, stage: ScenarioContext) -> None:
        await _withdraw(stage, self.of, self.to, abort=True)


class FlushTransfer(Step):
    to: Text = Field(alias="flush")
    of: Text | None = None

    async def play(self, stage: ScenarioContext) -> None:
        await _withdraw(stage, self.of, self.to, abort=False)


async def _withdraw(stage: ScenarioContext, name: str | None, to: str, *, abort: bool) -> None:
    sent = stage.campaign(name)
    if set(sent.addresses).isdisjoint(stage.fleet.resolve(to)):
        raise InputError("the campaign went to none of these endpoints", "correct them, or 'of'")
    await stage.fleet.controller_host.up()
    await stage.fleet.cancel_campaign(sent.id, to, abort=abort)


class LetTimePass(Step):
    wait: Duration

    async def play(self, stage: ScenarioContext) -> None:
        await stage.fleet.advance(self.wait)


STEPS = SendProgram, AbortProgram, FlushTransfer, LetTimePass
