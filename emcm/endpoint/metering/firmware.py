"""The endpoint's own firmware. An image is checked as it arrives, and activated by a reboot."""

from hashlib import sha256

from emcm.endpoint.metering.context import FIRMWARE, BootInfo
from emcm.endpoint.metering.duty import Duty
from emcm.kernel.clock import SECOND, Timer
from emcm.protocols.pb import metering_pb2 as pb

# For the acknowledgement and the answer to leave before the reboot.
_GRACE_US = 5 * SECOND


class FirmwareUpdate(Duty):
    __slots__ = ("_timer",)

    takes = ("firmware",)

    def start(self, awakening: BootInfo) -> None:
        self._timer: Timer | None = None
        if (state := self.kit.load(FIRMWARE, pb.FirmwareState)).staged:
            self.kit.parts.site.blob_store.fetch(state.staged, self.kit.parts.address)
            self._arm(state)

    def halt(self) -> None:
        self.kit.parts.site.clock.cancel(self._timer)

    def accept(self, request: pb.Request) -> bool:
        kit, given, state = self.kit, request.firmware, self.kit.load(FIRMWARE, pb.FirmwareState)
        if sha256(given.image).digest() != given.sha256:
            kit.answer(request, pb.Answer(status=pb.FAILED, reason="the image does not match its hash"))
            return True
        if state.staged and state.id != request.id:
            replaced = pb.Answer(status=pb.REPLACED, reason="a newer image took its place")
            kit.answer(pb.Request(id=state.id, firmware={}), replaced)
        old, staged = state.staged, kit.parts.site.blob_store.hold(given.image, kit.parts.address)
        state.staged, state.stagedVersion, state.activateAt, state.id = (
            staged,
            given.version,
            given.activateAt,
            request.id,
        )
        kit.save(FIRMWARE, state)
        if old and old != staged:
            self._release(old)
        kit.answer(request, pb.Answer(status=pb.SCHEDULED))
        self._arm(state)
        return True

    def _arm(self, state: pb.FirmwareState) -> None:
        parts = self.kit.parts
        self.halt()
        at_us = max(state.activateAt * SECOND, parts.time_at_us, parts.site.clock.now_us + _GRACE_US)
        # Behind whatever has the meter, so that no program is cut short.
        self._timer = parts.site.clock.call_at(at_us, parts.meter.submit, self._activate)

    async def _activate(self, *_: object) -> None:
        kit, state = self.kit, self.kit.load(FIRMWARE, pb.FirmwareState)
        if not state.staged or state.activateAt > kit.now_s:
            return
        kit.save(FIRMWARE, pb.FirmwareState(version=state.stagedVersion))
        self._release(state.staged)
        kit.answer(pb.Request(id=state.id, firmware={}), pb.Answer(reason=f"{state.stagedVersion} is active"))
        kit.parts.station.journal.then(kit.board.restart, kit.parts.address)
        await kit.parts.station.journal.committed()  # no other job gets a turn

    def _release(self, key: bytes) -> None:
        parts = self.kit.parts
        parts.station.journal.then(parts.site.blob_store.release, key, parts.address)
