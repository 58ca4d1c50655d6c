"""The controller itself: it owns the connections to the endpoints, and routes what arrives on them.

A connection is a USP `Station`, made when it is first needed. Program delivery and metering both send through
it, each on its own streams. Both write to its journal, so what a message changes is committed before the
message is acknowledged.

| What arrives                            | Goes to                          |
| --------------------------------------- | -------------------------------- |
| a program's response, or an error       | the endpoint's `ProgramDelivery` |
| a metering report                       | the `MeteringService`            |
| a last gasp or a pong, outside USP      | the `MeteringService`            |
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from google.protobuf.message import DecodeError

from emcm.controller.campaigns import Campaigns
from emcm.controller.delivery import DeliveryServices, ProgramDelivery
from emcm.controller.downlink import Counters, Downlink
from emcm.controller.metering.meter_registry import MeteringConfig, MeterRegistry
from emcm.controller.metering.records import RecordStore
from emcm.controller.stored import CampaignMember
from emcm.kernel.log import Logger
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
    """One run of the controller, from `restore` to `halt`. A restart makes a new one from the store."""

    def __init__(
        self,
        store: Store,
        radio_to: Callable[[int], RadioPort | None],
        log: Logger,
        retention_us: int,
        keep_readings_us: int,
        metering_config: MeteringConfig | None,
    ) -> None:
        """`radio_to` gives the downlink of an endpoint's access point, or None if there is no such endpoint.

        `retention_us` is how long a finished campaign is kept. With no `metering_config`, metering is off.
        """
        self._store = store
        self._radio_to = radio_to
        self._log = log
        # For rows that belong to no single endpoint.
        self.journal = Journal(store)
        self.counters = Counters(self.journal)

        self._stations: dict[int, Station] = {}
        self._stream_store = StreamStore(store, "controller")
        self._saved_streams: dict[int, SavedStreams] = {}  # of the endpoints that have no station yet

        self.campaigns = Campaigns(store, self.counters, self.delivery_to, retention_us)
        self._deliveries: dict[int, ProgramDelivery] = {}
        self._delivery_services = DeliveryServices(
            Downlink(PROGRAM, self._on_transfer_event), self.counters, self.campaigns.on_outcome
        )

        self.records = RecordStore(store, self.journal, keep_readings_us)
        self.metering: MeteringService | None = None
        if metering_config is not None:
            from emcm.controller.metering import service  # a fleet without metering starts faster

            registry = MeterRegistry(store, self.records, self.station_of)
            self.metering = service.MeteringService(registry, self.counters, metering_config)

    async def restore(self) -> None:
        """Load the stored state, and go on with the campaigns, transfers and boots that were under way."""
        await self.counters.restore(self._store)
        self._saved_streams = await self._stream_store.load()
        await self.campaigns.restore(self._exists)
        await self.records.restore()
        if self.metering is not None:
            await self.metering.restore(self._exists)

    def halt(self) -> None:
        """Stop as in a crash, and lose what is not committed. Throw the object away afterwards."""
        self.journal.abandon()
        self.campaigns.halt()
        for station in self._stations.values():
            station.journal.abandon()
            station.close()
        for delivery in self._deliveries.values():
            delivery.halt()
        if self.metering is not None:
            self.metering.halt()

    # Connections

    def station_of(self, address: int) -> Station:
        """Return the connection to an endpoint, which has to be in the fleet."""
        station = self._stations.get(address)
        if station is None:
            radio = self._radio_to(address)
            assert radio is not None
            saved = self._saved_streams.pop(address, None)
            station = self._stations[address] = Station(
                address,
                radio,
                self,
                streams=UPLINKS,
                stream_store=self._stream_store,
                journal=Journal(self._store),
                saved=saved or SavedStreams(),
            )
        return station

    def receive(self, address: int, raw: bytes) -> None:
        """Take a frame that an access point has received from an endpoint."""
        if self.metering is not None and self.metering.intercept(address, raw):
            return
        station = self._stations.get(address) or self.station_of(address)  # this saves a call for each frame
        station.receive(raw)

    def _exists(self, address: int) -> bool:
        return self._radio_to(address) is not None

    # What a station calls. See `emcm.links.usp.station.Application`.

    def on_fragment(self, address: int, fragment: UspFrame) -> None:
        if fragment.stream == PROGRAM and address in self._deliveries:
            self._deliveries[address].on_answer_fragment(fragment.mark)

    def on_message(self, address: int, stream: int, number: int, mark: int, message: bytes) -> bool:
        """Route a whole message by its opcode. One that can't be used is logged, and taken all the same."""
        try:
            opcode, payload = ota.unseal(message)
            if opcode == ota.Opcode.RESPONSE and stream == PROGRAM:
                outcome = pb.ResultCode.Name(pb.C1219Rsp.FromString(payload).resultCode)
                self._on_answer(address, mark, outcome, message)
            elif opcode == REPORT and self.metering is not None:
                self.metering.on_report(address, stream, payload)
            elif opcode == ota.Opcode.ERROR_INDICATION:
                indication = pb.ErrorInd.FromString(payload)
                self._on_answer(address, indication.detail, pb.ErrorCode.Name(indication.code), message)
            else:
                self._log.warning("unknown message", endpoint=address, stream=stream, opcode=opcode)
        except (ota.IntegrityError, DecodeError) as error:
            self._log.warning("unreadable message", endpoint=address, stream=stream, cause=str(error))
        return True

    def on_sync(self, address: int) -> None:
        self._log.debug("in step", endpoint=address)

    # Programs

    def delivery_to(self, address: int) -> ProgramDelivery:
        """Return the delivery of programs to an endpoint, which has to be in the fleet."""
        delivery = self._deliveries.get(address)
        if delivery is None:
            station = self.station_of(address)
            delivery = self._deliveries[address] = ProgramDelivery(self._delivery_services, station)
        return delivery

    def busy_with(self, address: int) -> list[CampaignMember]:
        """Return the endpoint's part in each campaign that keeps it busy."""
        return self._deliveries[address].busy_with if address in self._deliveries else []

    def count_downlink(self, _addresses: Sequence[int], raw: bytes) -> None:
        """Count a frame that an access point sends, if it is a fragment of a campaign's request."""
        if raw[1] == PROGRAM and frames.is_fragment(raw):
            request_number = frames.peek(raw)[1]
            self.campaigns.count_fragment(request_number, uplink=False)

    def count_uplink(self, _addresses: Sequence[int], raw: bytes) -> None:
        """Count a frame that an endpoint sends, if it is a fragment of an answer to a campaign."""
        if raw[1] == PROGRAM and frames.is_fragment(raw):
            request_number = frames.peek(raw)[2]  # the answer's mark
            self.campaigns.count_fragment(request_number, uplink=True)

    def _on_answer(self, address: int, request_number: int, outcome: str, message: bytes) -> None:
        delivery = self._deliveries.get(address)
        if delivery is None or not delivery.on_answer(request_number, outcome, message):
            self._log.info("an answer that no campaign awaits", endpoint=address, outcome=outcome)

    def _on_transfer_event(self, address: int, event: TransferEvent, held: int) -> None:
        self._deliveries[address].on_transfer_event(event, held)
