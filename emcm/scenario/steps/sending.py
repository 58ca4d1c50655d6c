"""Steps that send a program, withdraw it, or wait."""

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
from emcm.scenario.context import LATEST, ScenarioContext, SentCampaign
from emcm.scenario.steps import Step, StepSource


def parse_offset(text: str) -> int:
    """Parse a duration that may be negative, like `-5m`."""
    return -parse_duration(text.strip()[1:]) if text.strip().startswith("-") else parse_duration(text)


Offset = Annotated[int, typed(parse_offset)]
_HEX = "hex:"
# What the radio can carry, which is more than an endpoint takes.
_LARGEST_MESSAGE = MAX_FRAGMENTS * FRAGMENT_SIZE


class SendProgram(Step):
    """Start a campaign. Its program is inline, a file, or `hex:` and the bytes of a request."""

    verb = "send"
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
    wave_timeout: Duration | None = None
    mix: Bool = False
    gate: Bool = False
    _program: ProgramSource = PrivateAttr()
    _policy: CampaignPolicy = PrivateAttr()

    def prepare(self, source: StepSource) -> None:
        """Load the program, repeat or spoil it as the keys say, and check it."""
        super().prepare(source)
        self._policy = self._to_policy()
        if isinstance(self.send, str) and not self.send.strip():
            raise InputError("send is empty", "give a program, or the path of one")
        if not isinstance(self.send, str):
            program = read_tree(source.tree.part(("send",), self.send), source.config.zone)
        elif self.send.startswith(_HEX):
            program = ProgramSource.of(source.tree.name, parse_hex(self.send.removeprefix(_HEX)))
        else:
            program = load(source.folder / self.send, zone=source.config.zone, checked=not self.unchecked)
        if self.repeat > 1:
            number = pb.C1219Req.OPERATIONS_FIELD_NUMBER
            operations = b"".join(
                whole for field, _, _, whole in wire.fields(program.payload) if field == number
            )
            if len(operations) * self.repeat > _LARGEST_MESSAGE:
                cause = f"repeated, the program passes the limit of {_LARGEST_MESSAGE:,} bytes"
                raise InputError(cause, "lower `repeat`")
            program = program.with_payload(program.payload + operations * (self.repeat - 1))
        if not self.unchecked:
            check(program)
        self._program = program.with_payload(program.payload + self.append) if self.append else program

    def _to_policy(self) -> CampaignPolicy:
        about_waves = {"wave_timeout": self.wave_timeout is not None, "mix": self.mix, "gate": self.gate}
        for key, is_given in about_waves.items():
            if is_given and not self.waves:
                raise InputError(f"{key} acts between waves, and there are none", "add `waves: [10%, 100%]`")
        return CampaignPolicy(self.on_busy, self.waves, self.halt_on, self.wave_timeout, self.mix, self.gate)

    async def play(self, context: ScenarioContext) -> None:
        fleet = context.fleet
        names = None if self.unchecked else self._program.names
        while True:
            controller = await fleet.controller_host.up()
            at_us = fleet.clock.now_us
            id_ = await fleet.start_campaign(
                self.name or f"line {self.line}", self._message(at_us), self.to, self._policy, names
            )
            # A restart in that instant may have lost the campaign, as it would a user's command.
            current = await fleet.controller_host.up()
            if current is controller or id_ in current.campaigns.known:
                break
        sent = SentCampaign(id_, at_us, fleet.resolve(self.to))
        context.campaigns[LATEST] = sent
        context.campaigns[self.name or LATEST] = sent
        for checker in context.checkers:
            checker.on_campaign_sent(id_)

    def _message(self, now_us: int) -> bytes:
        """Return the bytes to send, with the start and expiry counted from `now_us`."""
        start, expiry = (
            None if us is None else (now_us + us) // SECOND for us in (self.start_in, self.expire_in)
        )
        if not all(0 <= time_s <= 0xFFFF_FFFF for time_s in (start or 0, expiry or 0)):
            raise InputError("a request's times lie from 1970 to 2106", "shorten `start_in` or `expire_in`")
        message = bytearray(self._program.amended(pb.C1219Req(startTime=start, expiryTime=expiry)).message)
        if self.corrupt is not None:
            message[-1 if self.corrupt == "payload" else 3] ^= 0x01
        return bytes(message)


class AbortProgram(Step):
    """Abort a campaign's request on some endpoints."""

    verb = "abort"
    to: Text = Field(alias="abort")
    of: Text | None = None

    async def play(self, context: ScenarioContext) -> None:
        await _withdraw(context, self.of, self.to, abort=True)


class FlushTransfer(Step):
    """Stop sending a campaign's request to endpoints that do not have all of it yet."""

    verb = "flush"
    to: Text = Field(alias="flush")
    of: Text | None = None

    async def play(self, context: ScenarioContext) -> None:
        await _withdraw(context, self.of, self.to, abort=False)


async def _withdraw(context: ScenarioContext, name: str | None, to: str, *, abort: bool) -> None:
    sent = context.campaign(name)
    if set(sent.addresses).isdisjoint(context.fleet.resolve(to)):
        raise InputError("the campaign went to none of these endpoints", "correct them, or 'of'")
    await context.fleet.controller_host.up()
    await context.fleet.cancel_campaign(sent.id, to, abort=abort)


class LetTimePass(Step):
    """Let fleet time pass."""

    verb = "wait"
    wait: Duration

    async def play(self, context: ScenarioContext) -> None:
        await context.let_time_pass(self.wait)


STEPS = SendProgram, AbortProgram, FlushTransfer, LetTimePass
