"""What the interfaces need of a fleet, and finding its meters by name."""

from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import Protocol

from emcm.controller.metering.requests import Hearer
from emcm.formats.values import parse_endpoint, quoted
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint, list_endpoints
from emcm.kernel.store import Store
from emcm.protocols.pb import metering_pb2 as pb


class Backend(Protocol):
    store: Store
    zone: tzinfo | None

    @property
    def endpoints(self) -> Mapping[int, object]: ...

    @property
    def groups(self) -> Mapping[str, Sequence[int]]: ...

    def device(self, address: int) -> pb.EndDeviceInfoRsp:
        """Empty until the endpoint has told of its meter."""

    def check_up(self) -> None:
        """Raise UnreachableError while the controller is restarting."""

    def check(self, address: int, request: pb.Request) -> None:
        """Raise InputError if the endpoint may not be sent this."""

    def start(
        self, addresses: Sequence[int], request: pb.Request, hear: Hearer, timeout_us: int | None
    ) -> int:
        """Send it, and return its id."""


class MeterDirectory:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._by_serial: dict[str, list[int]] = {}
        self._fresh = False

    def begin_request(self) -> None:
        """The index is rebuilt when it fails, but once in a request at most."""
        self._fresh = False

    def forget_serials(self) -> None:
        """Call this before a command. A meter that has moved is listed at both places, which is refused."""
        self._fresh, self._by_serial = False, {}

    def by_name(self, name: str) -> int:
        """A serial can be all digits, so only `0x` makes this an id."""
        return self.by_id(name) if name[:2].lower() == "0x" else self.by_serial(name)

    def by_id(self, text: str) -> int:
        if (address := parse_endpoint(text)) not in self._backend.endpoints:
            raise InputError(f"there is no endpoint {quoted(text)}")
        if text[:2].lower() != "0x":
            # It may be a serial in the wrong field.
            self.check_names_no_other(text, address)
        return address

    def check_names_no_other(self, name: str, address: int) -> None:
        """Refuse a name that is given for `address`, if it is the serial of some other endpoint's meter."""
        if not self._has(address, name) and (others := self._holders(name)):
            cause = f"{quoted(name)} is the serial at {list_endpoints(others)}"
            raise InputError(f"{cause}, not at {format_endpoint(address)}", "name one meter")

    def by_serial(self, serial: str) -> int:
        found = self._holders(serial)
        if not found:
            raise InputError(f"no meter has the serial {quoted(serial)}")
        if len(found) > 1:
            raise InputError(f"{list_endpoints(found)} share the serial {quoted(serial)}", "give an id")
        return found[0]

    def _holders(self, serial: str) -> list[int]:
        found = self._by_serial.get(serial, [])
        if not self._fresh and not (len(found) == 1 and self._has(found[0], serial)):
            self._rebuild()
            found = self._by_serial.get(serial, [])
        return found

    def _has(self, address: int, serial: str) -> bool:
        return address in self._backend.endpoints and self._backend.device(address).serial.strip() == serial

    def _rebuild(self) -> None:
        self._fresh, self._by_serial = True, {}
        for address in self._backend.endpoints:
            if serial := self._backend.device(address).serial.strip():
                self._by_serial.setdefault(serial, []).append(address)
