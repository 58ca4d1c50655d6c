"""Steps that start, steer and check audits and rollouts.

They import `emcm.rollout` only when a scenario has one of them, so that other scenarios start no slower.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import Field, PrivateAttr

from emcm.formats.forms import Bool, Duration, Share, Text, between, one_of
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError, suggest
from emcm.scenario.checkers import Violation
from emcm.scenario.context import EXPECTATION, ScenarioContext
from emcm.scenario.steps import Step, StepSource
from emcm.scenario.steps.outcomes import PATIENCE_US

if TYPE_CHECKING:
    from emcm.rollout.request import FileChange, RolloutPolicy
    from emcm.rollout.stored import RolloutRecord

_Count = Annotated[int, between(0, 1 << 32)]


class _Command(Step):
    """A step that does what one `fleetctl audit` or `fleetctl rollout` command does, and does not wait."""

    uses_rollouts: ClassVar[bool] = True
    # A soak can't know whether an earlier rollout will still be running.
    may_be_refused: Bool = False

    @contextmanager
    def _allowing_refusal(self, context: ScenarioContext) -> Iterator[None]:
        try:
            yield
        except InputError:
            if not self.may_be_refused:
                raise
            context.timeline.note(None, f"{self.verb} was refused")


class _Start(_Command):
    """A step that starts an audit, a plan, a rollout or a rollback. Its verb is the kind of request."""

    name: Text | None = Field(None, alias="as")
    to: Text = "all"
    read_timeout: Duration | None = None
    _change: "FileChange | None" = PrivateAttr(None)
    _title: str = PrivateAttr("")

    def prepare(self, source: StepSource) -> None:
        super().prepare(source)
        self._title = self.name or f"line {self.line}"
        self._policy(0).check(0)

    def _load_change(self, source: StepSource, given: Any) -> None:
        from emcm.scenario.rollouts.changes import read_change

        self._change = read_change(source.tree.part((self.verb,), given), source.folder, source.config.zone)
        if isinstance(given, str):
            self._title = Path(given).name

    def _policy(self, now_us: int) -> "RolloutPolicy":
        from emcm.rollout.request import READ_TIMEOUT_US, RolloutPolicy

        read_timeout_us = READ_TIMEOUT_US if self.read_timeout is None else self.read_timeout
        return RolloutPolicy(read_timeout_us=read_timeout_us, **self._choices(now_us))

    def _choices(self, now_us: int) -> dict[str, Any]:
        """Return its other choices, as the fields of a `RolloutPolicy`."""
        return {}

    def _undoes(self, context: ScenarioContext) -> int | None:
        return None

    async def play(self, context: ScenarioContext) -> None:
        from emcm.rollout.request import Kind, Request

        with self._allowing_refusal(context):
            try:
                policy = self._policy(context.fleet.clock.now_us)
                kind = Kind(self.verb)
                request = Request(
                    kind, self._title, self.to, self._change, policy, undoes=self._undoes(context)
                )
                await context.rollouts().start(request, self.name)
            except InputError:
                context.rollouts().note_refused(self.name)
                raise


class _StartWriting(_Start):
    """A step that starts a rollout or a rollback, which goes out in waves."""

    waves: list[Share] = Field(default_factory=list)
    halt_on: Share | None = None
    wave_timeout: Duration | None = None
    gate: Bool = False
    start_in: Duration | None = None
    expire_in: Duration | None = None

    def prepare(self, source: StepSource) -> None:
        super().prepare(source)
        if self.gate and not self.waves:
            raise InputError("gate acts between waves, and there are none", "add `waves: [10%, 100%]`")

    def _choices(self, now_us: int) -> dict[str, Any]:
        return {
            "waves": self.waves,
            "halt_on": self.halt_on,
            "wave_timeout_us": self.wave_timeout,
            "gate": self.gate,
            "start_us": None if self.start_in is None else now_us + self.start_in,
            "expiry_us": None if self.expire_in is None else now_us + self.expire_in,
        }


class StartAudit(_Start):
    """Start an audit of some endpoints."""

    verb = "audit"
    to: Text = Field(alias="audit")


class StartPlan(_Start):
    """Start a plan. Its target or program is inline, or a file."""

    verb = "plan"
    plan: Any

    def prepare(self, source: StepSource) -> None:
        super().prepare(source)
        self._load_change(source, self.plan)


class StartApply(_StartWriting):
    """Start a rollout. Its target or program is inline, or a file."""

    verb = "apply"
    apply: Any
    skip_blocked: Bool = False

    def prepare(self, source: StepSource) -> None:
        super().prepare(source)
        self._load_change(source, self.apply)

    def _choices(self, now_us: int) -> dict[str, Any]:
        return super()._choices(now_us) | {"skip_blocked": self.skip_blocked}


class StartRollback(_StartWriting):
    """Start giving some endpoints' meters the bytes that they had before a rollout."""

    verb = "rollback"
    to: Text = Field(alias="rollback")
    of: Text | None = None

    def _undoes(self, context: ScenarioContext) -> int:
        return context.rollouts().find(self.of, must_write=True).number


class SteerRollout(_Command):
    """Check, resume or abort a rollout."""

    verb = "rollout"
    command: Annotated[str, one_of("check", "resume", "abort")] = Field(alias="rollout")
    of: Text | None = None
    every_meter: Bool = False

    def prepare(self, source: StepSource) -> None:
        super().prepare(source)
        if self.every_meter and self.command != "check":
            raise InputError("every_meter is for `rollout: check`", "remove it")

    async def play(self, context: ScenarioContext) -> None:
        rollouts = context.rollouts()
        with self._allowing_refusal(context):
            rollout = rollouts.find(self.of, must_write=True)
            if self.command == "check":
                await rollouts.check(rollout, every_meter=self.every_meter)
            elif self.command == "resume":
                await rollouts.resume(rollout)
            else:
                await rollouts.abort(rollout)


class ExpectRollout(Step):
    """Wait for an audit, a plan or a rollout to stop, and check its state and its counts of verdicts."""

    verb = "expect_rollout"
    uses_rollouts: ClassVar[bool] = True
    state: Annotated[str, one_of("done", "halted", "blocked", "aborted")] = Field(alias="expect_rollout")
    of: Text | None = None
    to: Text = "all"
    # By verdict: how many meters have it, and the least share of them that does.
    meters: dict[str, _Count] = Field(default_factory=dict)
    at_least: dict[str, Share] = Field(default_factory=dict)

    def prepare(self, source: StepSource) -> None:
        from emcm.rollout.change import Verdict

        super().prepare(source)
        verdicts = list(map(str, Verdict))
        for key, counts in (("meters", self.meters), ("at_least", self.at_least)):
            for name in counts:
                if name not in verdicts:
                    raise source.tree.error(
                        (key, name), f"{quoted(name)} is no verdict", suggest(name, verdicts)
                    )

    async def play(self, context: ScenarioContext) -> None:
        rollouts = context.rollouts()
        record = await rollouts.wait(rollouts.find(self.of), PATIENCE_US)
        # A false verdict says more than the count that it spoils.
        for checker in context.checkers:
            await checker.between_steps()
        rollout = record.rollout
        if rollout.state != self.state:
            found = f"{rollout.state} ({rollout.note})" if rollout.note else rollout.state
            context.expect(f"the state of {rollout.title}", self.state, found)
        self._check_counts(record, context.fleet.resolve(self.to))

    def _check_counts(self, record: "RolloutRecord", addresses: list[int]) -> None:
        """Fail if a count is wrong. It names a meter whose verdict was not expected, with its reason."""
        meters = [record.meters[address] for address in addresses if address in record.meters]
        if not meters:
            raise InputError(f"{record.rollout.title} has none of these endpoints", "correct 'to' or 'of'")
        for verdict in (*self.meters, *self.at_least):
            with_it = [meter for meter in meters if meter.verdict == verdict]
            count = self.meters.get(verdict, len(with_it))
            share = self.at_least.get(verdict, 0)
            if len(with_it) == count and len(with_it) / len(meters) >= share:
                continue
            wanted = f"{count:,}" if len(with_it) != count else f"at least {share * 100:.10g}%"
            detail = (
                f"meters that are {verdict}: expected {wanted}, found {len(with_it):,} of {len(meters):,}"
            )
            others = [meter for meter in meters if meter.verdict != verdict]
            unexpected = [meter for meter in others if meter.verdict not in self.meters]
            suspects = with_it if len(with_it) > count else unexpected or others or with_it
            suspect = suspects[0]
            detail += f"; this one is {suspect.verdict}" + (f": {suspect.reason}" if suspect.reason else "")
            raise Violation(EXPECTATION, detail, suspect.address)


STEPS = StartAudit, StartPlan, StartApply, StartRollback, SteerRollout, ExpectRollout
