"""The head end. It keeps a station and a desk for each endpoint that it has dealings with."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from google.protobuf.message import DecodeError
from structlog.typing import FilteringBoundLogger

from emcm.controller.campaigns import Campaigns
from emcm.controller.delivery import DeliveryServices, ProgramDelivery
from emcm.controller.downlink import Counters, Downlink
from emcm.controller.metering import meter_registry as metering
from emcm.controller.metering.records import RecordStore
from emcm.controller.stored import COUNTERS, CampaignMember
from emcm.kernel.store import Journal, Store
from emcm.links.usp.radio_port import RadioPort
from emcm.links.usp.station import Station
from emcm.links.usp.stream_store import SavedStreams, StreamStore
from emcm.links.usp.transfer import TransferEvent
from emcm.protocols import ota
from emcm.protocols.metering import REPORT
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.usp import frames
from emcm.protocols.usp.frames import PROGRAM, UPLINKS, UspFrame

if TYPE_CHECKING:
    from emcm.controller.metering.service import MeteringService


class Controller:
    def __init__(
        self,
        store: Store,
        air_to: Callable[[int], RadioPort | None],
        log: FilteringBoundLogger,
        retention_us: int,
        keep_readings_us: int,
        plan: metering.MeteringConfig | None,
    ) -> None:
        """`air_to` gives the access point of an endpoint, or None if the fleet has no such endpoint.

        With no `plan`, metering is off.
        """
        self._store, self._air_to, self._log = store, air_to, log
        self._ledger = StreamStore(store, "controller")
        self._saved: dict[int, SavedStreams] = {}
        self._desks: dict[int, ProgramDelivery] = {}
        self._counts: dict[str, int] = {}
        self.journal = Journal(store)
        counters = Counters(self.journal, self._counts)
        self._office = DeliveryServices(Downlink(PROGRAM, self._hear), counters, self._on_outcome)
        self.campaigns = Campaigns(store, counters, self.delivery_to, retention_us)
        self.records = RecordStore(store, self.journal, keep_readings_us)
        self.metering: MeteringService | None = None
        if plan is not None:
            from emcm.controller.metering import service

            self.metering = service.MeteringService(
                metering.MeterRegistry(store, self.records, self._station), counters, plan
            )

    async def restore(self) -> None:
        self._counts.update(await self._store.read(COUNTERS.select))
        self._saved = await self._ledger.load()
        await self.campaigns.restore(self._exists)
        await self.records.restore()
        if self.metering is not None:
            await self.metering.restore(self._exists)

    def halt(self) -> None:
        """Stop dead, and lose what is not committed. Throw the object away afterwards."""
        self.journal.abandon()
        self.campaigns.halt()
        for desk in self._desks.values():
            desk.halt()
        if self.metering is not None:
            self.metering.halt()

    def delivery_to(self, address: int) -> ProgramDelivery:
        desk = self._desks.get(address)
        if desk is None:
            air, saved = self._air_to(address), self._saved.pop(address, None) or SavedStreams()
            assert air is not None
            journal = Journal(self._store)
            station = Station(
                address, air, self, streams=UPLINKS, stream_store=self._ledger, journal=journal, saved=saved
            )
            desk = self._desks[address] = ProgramDelivery(self._office, station)
        return desk

    def busy_with(self, address: int) -> list[CampaignMember]:
        return self._desks[address].busy_with if address in self._desks else []

    def receive(self, address: int, raw: bytes) -> None:
        if self.metering is None or not self.metering.takes(address, raw):
            (self._desks.get(address) or self.delivery_to(address)).station.receive(raw)

    def count_downlink(self, _addresses: Sequence[int], raw: bytes) -> None:
        """Told of each frame that an access point puts on the air."""
        if raw[1] == PROGRAM and frames.is_fragment(raw):
            self.campaigns.count_fragment(frames.peek(raw)[1], uplink=False)

    def count_uplink(self, _addresses: Sequence[int], raw: bytes) -> None:
        if raw[1] == PROGRAM and frames.is_fragment(raw):
            self.campaigns.count_fragment(frames.peek(raw)[2], uplink=True)

    def on_fragment(self, address: int, fragment: UspFrame) -> None:
        if fragment.stream == PROGRAM:
            self._desks[address].note_signs_of_life(fragment.mark)

    def on_message(self, address: int, stream: int, number: int, mark: int, message: bytes) -> bool:
        try:
            opcode, payload = ota.unseal(message)
            if opcode == ota.Opcode.RESPONSE and stream == PROGRAM:
                self._file(
                    address, mark, pb.ResultCode.Name(pb.C1219Rsp.FromString(payload).resultCode), message
                )
            elif opcode == REPORT and self.metering is not None:
                self.metering.on_report(address, stream, payload)
            elif opcode == ota.Opcode.ERROR_INDICATION:
                indication = pb.ErrorInd.FromString(payload)
                self._file(address, indication.detail, pb.ErrorCode.Name(indication.code), message)
            else:
                self._log.warning("unknown message", endpoint=address, stream=stream, opcode=opcode)
        except (ota.IntegrityError, DecodeError) as error:
            self._log.warning("unreadable message", endpoint=address, stream=stream, cause=str(error))
        return True

    def on_sync(self, address: int) -> None:
        self._log.debug("in step", endpoint=address)

    def _exists(self, address: int) -> bool:
        return self._air_to(address) is not None

    def _station(self, address: int) -> Station:
        return (self._desks.get(address) or self.delivery_to(address)).station

    def _file(self, address: int, tag: int, outcome: str, message: bytes) -> None:
        if not self._desks[address].file(tag, outcome, message):
            self._log.info("an answer that no campaign awaits", endpoint=address, outcome=outcome)

    def _hear(self, address: int, news: TransferEvent, held: int) -> None:
        self._desks[address].hear(news, held)

    def _on_outcome(self, member: CampaignMember) -> None:
        self.campaigns.on_outcome(member)
