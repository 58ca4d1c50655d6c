"""Updating the endpoint's own firmware. An image is checked as it arrives, and activated by a reboot.

An image that is stored and waits for its time is *staged*. No image is ever run.

| State     | Event                               | Answer                                   | Next state |
| --------- | ----------------------------------- | ---------------------------------------- | ---------- |
| either    | an image that fails its hash        | FAILED                                   | the same   |
| no image  | a good image                        | SCHEDULED                                | staged     |
| staged    | a good image                        | REPLACED to the old request; SCHEDULED   | staged     |
| staged    | the endpoint boots                  |                                          | staged     |
| staged    | its time comes, with the meter free | OK, and the endpoint reboots             | no image   |
"""

from hashlib import sha256

from emcm.client.settings import ClientSettings
from emcm.endpoint.feature import NEVER, Feature, RequestHandler, WithoutMeter
from emcm.endpoint.metering.state import FIRMWARE
from emcm.endpoint.services import BootInfo
from emcm.kernel.clock import SECOND, Timer
from emcm.links.line import Line
from emcm.protocols.pb import metering_pb2 as pb

# For the acknowledgement and the answer to leave before the reboot.
_GRACE_US = 5 * SECOND


class FirmwareUpdate(Feature):
    """Keeps one staged image on disk until its time. Activating it changes only the reported version."""

    __slots__ = ("_timer",)

    def start(self, boot: BootInfo) -> None:
        self._timer: Timer | None = None
        state = self.metering.load(FIRMWARE, pb.FirmwareState)
        if state.staged:
            # Fetching the image claims it, so that it is not swept away.
            self.context.services.blob_store.fetch(state.staged, self.context.address)
            self._set_timer(state)

    @property
    def activation_s(self) -> int:
        """When the staged image is to be activated, or NEVER if there is none."""
        if not self.metering.has(FIRMWARE):
            return NEVER
        state = self.metering.load(FIRMWARE, pb.FirmwareState)
        return state.activateAt if state.staged else NEVER

    def halt(self) -> None:
        self.context.services.clock.cancel(self._timer)

    def handlers(self) -> dict[str, RequestHandler]:
        return {"firmware": WithoutMeter(self._stage)}

    def _stage(self, request: pb.Request) -> None:
        """Store an image in place of any that is staged, and answer SCHEDULED."""
        metering = self.metering
        given = request.firmware
        if sha256(given.image).digest() != given.sha256:
            metering.answer(request, pb.Answer(status=pb.FAILED, reason="the image does not match its hash"))
            return
        state = metering.load(FIRMWARE, pb.FirmwareState)
        if state.staged and state.id != request.id:
            self._answer_staged(state, pb.Answer(status=pb.REPLACED, reason="a newer image took its place"))

        previous = state.staged
        state.staged = self.context.services.blob_store.hold(given.image, self.context.address)
        state.stagedVersion = given.version
        state.activateAt = given.activateAt
        state.id = request.id
        metering.save(FIRMWARE, state)
        if previous and previous != state.staged:
            self._release_image(previous)
        metering.answer(request, pb.Answer(status=pb.SCHEDULED))
        self._set_timer(state)

    def _set_timer(self, state: pb.FirmwareState) -> None:
        clock = self.context.services.clock
        clock.cancel(self._timer)
        at_us = max(state.activateAt * SECOND, self.context.network_time_at_us, clock.now_us + _GRACE_US)
        # Behind whatever has the meter, so that no program is cut short.
        self._timer = clock.call_at(at_us, self.context.meter_queue.submit, self._activate)

    async def _activate(self, line: Line, settings: ClientSettings) -> None:
        """Make the staged image the active one, and reboot once that is committed.

        It is a job of the meter queue only so as to wait for its turn, and does not use the line.
        """
        metering = self.metering
        state = metering.load(FIRMWARE, pb.FirmwareState)
        if not state.staged or state.activateAt > metering.now_s:
            return
        metering.save(FIRMWARE, pb.FirmwareState(version=state.stagedVersion))
        self._release_image(state.staged)
        self._answer_staged(state, pb.Answer(reason=f"{state.stagedVersion} is active"))
        journal = self.context.station.journal
        journal.then(metering.hardware.restart, self.context.address)
        # This keeps the meter until the reboot, so that no other job gets a turn.
        await journal.committed()

    def _answer_staged(self, state: pb.FirmwareState, answer: pb.Answer) -> None:
        """Answer the request that brought the staged image."""
        self.metering.answer(pb.Request(id=state.id, firmware={}), answer)

    def _release_image(self, key: bytes) -> None:
        context = self.context
        context.station.journal.then(context.services.blob_store.release, key, context.address)
