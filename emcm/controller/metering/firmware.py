"""Firmware images, sent once for each access point. A transfer goes on after a restart."""

from collections import Counter
from collections.abc import Callable

from emcm.controller.downlink import Counters, Downlink
from emcm.controller.metering import stored
from emcm.controller.metering.meter_registry import MeterRegistry
from emcm.links.usp.transfer import Transfer, TransferEvent
from emcm.protocols import ota
from emcm.protocols.metering import REQUEST
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.usp.frames import FIRMWARE


class FirmwareSender:
    def __init__(self, office: MeterRegistry, counters: Counters) -> None:
        self._office, self._journal = office, counters.journal
        self._downlink = Downlink(FIRMWARE, self._hear)
        # By number, which is the request's id.
        self._messages: dict[int, bytes] = {}
        self._holders: Counter[int] = Counter()
        self._numbers: dict[int, int] = {}
        self._transfers: dict[int, Transfer] = {}

    async def restore(self, exists: Callable[[int], bool]) -> None:
        store = self._office.store
        self._messages = dict(await store.read(stored.IMAGES.select))
        members = await store.read(stored.IMAGE_MEMBERS.select)
        self._numbers = dict(members)
        self._holders.update(self._numbers.values())
        for address, number in members:
            if exists(address):
                self._launch(address, number, resumed=True)
            else:
                self._release(address)

    def send(self, address: int, request: pb.Request) -> None:
        """It overtakes any image that the endpoint is still receiving."""
        number = request.id
        if number not in self._messages:
            self._messages[number] = ota.seal(REQUEST, request.SerializeToString())
            self._journal.put(stored.IMAGES, (number, self._messages[number]))
        self._release(address)
        self._numbers[address] = number
        self._holders[number] += 1
        self._journal.put(stored.IMAGE_MEMBERS, (address, number))
        self._journal.then(self._launch, address, number)

    def _launch(self, address: int, number: int, resumed: bool = False) -> None:
        if self._numbers.get(address) == number:
            station, message = self._office.station(address), self._messages[number]
            self._transfers[address] = self._downlink.join(station, number, lambda: message, resumed=resumed)

    def _hear(self, address: int, news: TransferEvent, _held: int) -> None:
        if news is TransferEvent.FAILED:
            self._office.note(address, self._office.now_s, "firmware", status="UNDELIVERED")
        if news not in (TransferEvent.PROGRESS, TransferEvent.ARRIVED):
            self._release(address)

    def _release(self, address: int) -> None:
        if (transfer := self._transfers.pop(address, None)) is not None:
            self._downlink.leave(self._office.station(address), transfer)
        if (number := self._numbers.pop(address, None)) is None:
            return
        self._journal.delete(stored.IMAGE_MEMBERS, (address,))
        self._holders[number] -= 1
        if not self._holders[number]:
            del self._holders[number], self._messages[number]
            self._journal.delete(stored.IMAGES, (number,))
