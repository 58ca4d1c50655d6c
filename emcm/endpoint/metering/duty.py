"""What a metering feature may react to."""

from typing import ClassVar

from emcm.endpoint.metering.context import NEVER, BootInfo, FeatureContext
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.protocols.pb import metering_pb2 as pb


class Duty:
    __slots__ = ("due_s", "kit")

    # The kinds of request that it takes.
    takes: ClassVar[tuple[str, ...]] = ()

    def __init__(self, kit: FeatureContext) -> None:
        self.kit = kit
        self.due_s = NEVER

    def start(self, awakening: BootInfo) -> None:
        """Pick up from what is on disk."""

    def next_s(self, after_s: int) -> int:
        """When it next needs the meter. Asked on authorisation, and after each turn, good or bad."""
        return NEVER

    async def work(self, visit: MeterSession) -> None:
        """Its turn."""

    def accept(self, request: pb.Request) -> bool:
        """True if it has dealt with a request without the meter. Otherwise `serve` gets it."""
        return False

    async def serve(self, request: pb.Request, visit: MeterSession) -> pb.Answer:
        """An InputError refuses the request."""
        raise NotImplementedError

    async def confirm(self, request: pb.Request, visit: MeterSession) -> pb.Answer:
        """Read from the meter what came of a command that `serve` could not finish. It writes nothing."""
        raise NotImplementedError

    def on_meter_swapped(self) -> None:
        """Forget what was known of the old meter, because the endpoint reads another serial number."""

    def on_not_married(self) -> None:
        """Give up commands that are due, because the controller has refused the meter."""

    async def describe(self, boot: pb.BootInd, visit: MeterSession | None) -> None:
        """Add to a boot indication. There is no visit if the meter can't be read."""

    def on_booted(self, boot: pb.BootInd) -> None:
        """The controller has that indication."""

    def halt(self) -> None:
        """Power is gone: cancel timers, and save nothing."""
