"""What the MDMS interfaces need of a fleet, and finding its meters by the names that a caller gives."""

from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from datetime import tzinfo
from typing import Protocol

from emcm.controller.metering.meter_registry import KnownOrder
from emcm.controller.metering.reply import ReplyListener
from emcm.controller.metering.scaling import Reading
from emcm.formats.values import parse_endpoint, quoted
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint, list_endpoints
from emcm.kernel.store import Store
from emcm.protocols.pb import metering_pb2 as pb


class Backend(Protocol):
    """The fleet behind the interfaces, which this package may not import. `emcm.runtime` supplies it."""

    store: Store
    zone: tzinfo | None  # for a time that a request gives without an offset

    @property
    def endpoints(self) -> Mapping[int, object]:
        """The fleet's endpoints, by address. Only the keys are used."""

    @property
    def groups(self) -> Mapping[str, Sequence[int]]:
        """The addresses in each group, by its name."""

    def device(self, address: int) -> pb.EndDeviceInfoRsp:
        """Return the serial, model and maker of an endpoint's meter: empty until it has reported them."""

    def data_order(self, address: int) -> KnownOrder | None:
        """Return an endpoint's data order with its meter's configuration, or None until it has booted."""

    def stored_readings(
        self, addresses: Iterable[int], since_us: int, until_us: int
    ) -> AsyncIterator[list[Reading]]:
        """Yield the controller's readings with `since_us <= time <= until_us`, by endpoint id and then time.

        Each list is a page: a few days of one endpoint. So a long history is never in memory at once.
        """

    def check_up(self) -> None:
        """Raise UnreachableError while the controller is restarting."""

    def check(self, address: int, request: pb.Request) -> None:
        """Raise InputError if the endpoint may not be sent this request."""

    def start(
        self,
        addresses: Sequence[int],
        request: pb.Request,
        on_reply: ReplyListener,
        timeout_us: int | None,
        /,
    ) -> int:
        """Send a request, and return its id. `on_reply` is called once for each endpoint."""


def is_endpoint_id(name: str) -> bool:
    """Whether a name is an id and not a serial. A serial can be all digits, so an id needs 0x."""
    return name[:2].lower() == "0x"


class MeterDirectory:
    """Finds an endpoint's address from its id or its meter's serial. Raises InputError if that is in doubt.

    It keeps an index of the serials. That is rebuilt when it gives no single address that still has the
    serial, but at most once in a request, since rebuilding goes through the whole fleet.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._by_serial: dict[str, list[int]] = {}
        self._is_rebuilt = False

    def begin_request(self) -> None:
        """Allow the index to be rebuilt once more."""
        self._is_rebuilt = False

    def forget_serials(self) -> None:
        """Drop the index. Call this before a command, which must not go to the wrong meter.

        A meter that has moved is listed at both endpoints. Only a new index shows that, and has it refused.
        """
        self._is_rebuilt = False
        self._by_serial = {}

    def by_name(self, name: str) -> int:
        """Return the address for a field that takes either an id or a serial."""
        return self.by_id(name) if is_endpoint_id(name) else self.by_serial(name)

    def by_id(self, text: str) -> int:
        address = parse_endpoint(text)
        if address not in self._backend.endpoints:
            raise InputError(f"there is no endpoint {quoted(text)}")
        if not is_endpoint_id(text):
            # It may be a serial in the wrong field.
            self.refuse_serial_of_other_meter(text, address)
        return address

    def by_serial(self, serial: str) -> int:
        found = self._addresses_with(serial)
        if not found:
            raise InputError(f"no meter has the serial {quoted(serial)}")
        if len(found) > 1:
            raise InputError(f"{list_endpoints(found)} share the serial {quoted(serial)}", "give an id")
        return found[0]

    def refuse_serial_of_other_meter(self, name: str, address: int) -> None:
        """Refuse a name that is given for `address`, if it is the serial of some other endpoint's meter."""
        if not self._has_serial(address, name) and (others := self._addresses_with(name)):
            cause = f"{quoted(name)} is the serial at {list_endpoints(others)}"
            raise InputError(f"{cause}, not at {format_endpoint(address)}", "name one meter")

    def _addresses_with(self, serial: str) -> list[int]:
        found = self._by_serial.get(serial, [])
        if self._is_rebuilt or (len(found) == 1 and self._has_serial(found[0], serial)):
            return found
        self._rebuild()
        return self._by_serial.get(serial, [])

    def _has_serial(self, address: int, serial: str) -> bool:
        return address in self._backend.endpoints and self._backend.device(address).serial.strip() == serial

    def _rebuild(self) -> None:
        self._is_rebuilt = True
        self._by_serial = {}
        for address in self._backend.endpoints:
            if serial := self._backend.device(address).serial.strip():
                self._by_serial.setdefault(serial, []).append(address)
