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
    """Sends each endpoint at most one image at a time, and stores an image while any is being sent it.

    An image's message number is the id of its request.
    """

    def __init__(self, registry: MeterRegistry, counters: Counters) -> None:
        self._registry = registry
        self._journal = counters.journal
        self._downlink = Downlink(FIRMWARE, self._on_transfer_event)
        # By message number: the sealed request, and how many endpoints are being sent it.
        self._messages: dict[int, bytes] = {}
        self._receiver_counts: Counter[int] = Counter()
        # By address: the number of the image that it is being sent, and the transfer once that has started.
        self._numbers: dict[int, int] = {}
        self._transfers: dict[int, Transfer] = {}

    async def restore(self, exists: Callable[[int], bool]) -> None:
        """Resume the stored transfers, and drop those to endpoints that have left the fleet."""
        store = self._registry.store
        self._messages = dict(await store.read(stored.IMAGES.select))
        members = await store.read(stored.IMAGE_MEMBERS.select)
        self._numbers = dict(members)
        self._receiver_counts.update(self._numbers.values())
        for address, number in members:
            if exists(address):
                self._start_transfer(address, number, resumed=True)
            else:
                self._stop_sending(address)

    def send(self, address: int, request: pb.Request) -> None:
        """Send a firmware request once it is stored. It overtakes any that the endpoint is receiving."""
        number = request.id
        if number not in self._messages:
            self._messages[number] = ota.seal(REQUEST, request.SerializeToString())
            self._journal.put(stored.IMAGES, (number, self._messages[number]))
        self._stop_sending(address)
        self._numbers[address] = number
        self._receiver_counts[number] += 1
        self._journal.put(stored.IMAGE_MEMBERS, (address, number))
        self._journal.then(self._start_transfer, address, number)

    def is_sending_to(self, address: int) -> bool:
        return address in self._numbers

    def _start_transfer(self, address: int, number: int, resumed: bool = False) -> None:
        if self._numbers.get(address) != number:
            return  # it was overtaken during the commit
        station = self._registry.station_of(address)
        message = self._messages[number]
        self._transfers[address] = self._downlink.join(station, number, lambda: message, resumed=resumed)

    def _on_transfer_event(self, address: int, event: TransferEvent, _held: int) -> None:
        if event is TransferEvent.FAILED:
            self._registry.add_event(address, self._registry.now_s, "firmware", status="UNDELIVERED")
        if event not in (TransferEvent.PROGRESS, TransferEvent.ARRIVED):
            self._stop_sending(address)

    def _stop_sending(self, address: int) -> None:
        """End any transfer to an endpoint, and delete its image if no other endpoint needs it."""
        transfer = self._transfers.pop(address, None)
        if transfer is not None:
            self._downlink.leave(self._registry.station_of(address), transfer)
        number = self._numbers.pop(address, None)
        if number is None:
            return
        self._journal.delete(stored.IMAGE_MEMBERS, (address,))
        self._receiver_counts[number] -= 1
        if not self._receiver_counts[number]:
            del self._receiver_counts[number]
            del self._messages[number]
            self._journal.delete(stored.IMAGES, (number,))
