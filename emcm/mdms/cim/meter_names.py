"""Finding the meters that a CIM request names: by `ID`, as devices, or as the members of groups."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from emcm.formats import xml
from emcm.formats.values import quoted
from emcm.formats.xml import Element
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint
from emcm.mdms.allowed_content import TEXT, repeated, with_children
from emcm.mdms.backend import Backend, MeterDirectory, is_endpoint_id

# A meter, a group or a reading type.
NAMED_OBJECT = with_children(
    ignoring="status description", mRID=TEXT, Names=repeated(with_children(ignoring="NameType", name=TEXT))
)


class NamedMeter(NamedTuple):
    """A meter that a request names, and that has yet to be looked up."""

    name: str  # for an error about it
    find_address: Callable[[], int]  # raises InputError
    serial: str = ""  # if the request gives one


class MeterNames:
    """Reads the elements that name meters. An unknown group raises InputError at once."""

    def __init__(self, backend: Backend, directory: MeterDirectory) -> None:
        self._backend = backend
        self._directory = directory

    def of_get(self, message: Element) -> list[NamedMeter]:
        """Return the meters of a get, in either of its forms."""
        return [
            *self._named_by_id(xml.find(message, "Request")),
            *self._named_devices(message, "Request/GetMeterReadings/EndDevice"),
            *self._group_members(message, "Request/GetMeterReadings/EndDeviceGroup"),
            *self._named_devices(message, "Payload/MeterReadings/MeterReading/Meter"),
        ]

    def of_control(self, control: Element) -> list[NamedMeter]:
        """Return the meters of an EndDeviceControl."""
        return [*self._named_devices(control, "EndDevices"), *self._group_members(control, "EndDeviceGroups")]

    def _named_by_id(self, request_element: Element | None) -> Iterator[NamedMeter]:
        for id_element in xml.find_all(request_element, "ID"):
            name = xml.text_of(id_element)
            serial = "" if is_endpoint_id(name) else name
            yield NamedMeter(name, partial(self._find_by_id_element, id_element), serial)

    def _find_by_id_element(self, id_element: Element) -> int:
        object_type = id_element.get("objectType") or "Meter"
        if object_type.lower() not in ("meter", "enddevice"):
            cause = f"this head-end finds no meter by {quoted(object_type)}"
            raise InputError(cause, "give a meter's id or serial")
        return self._directory.by_name(xml.text_of(id_element))

    def _named_devices(self, parent: Element, path: str) -> Iterator[NamedMeter]:
        """Yield the devices at a path. A device's mRID is an endpoint's id, and its first name a serial."""
        for device in xml.find_all(parent, path):
            mrid = xml.text_at(device, "mRID")
            names = [xml.text_of(name) for name in xml.find_all(device, "Names/name")]
            serial, *other_names = names or [""]
            yield NamedMeter(mrid or serial, partial(self._find_device, mrid, serial, other_names), serial)

    def _find_device(self, mrid: str, serial: str, other_names: Sequence[str]) -> int:
        """Return a device's address, unless its names point to more than one meter."""
        address = self._directory.by_id(mrid) if mrid else self._directory.by_serial(serial)
        if serial and self._backend.device(address).serial.strip() not in ("", serial):
            cause = f"the meter of {format_endpoint(address)} is not {quoted(serial)}"
            raise InputError(cause, "give one of them")
        for name in (serial, *other_names):
            if name:
                self._directory.refuse_serial_of_other_meter(name, address)
        return address

    def _group_members(self, parent: Element, path: str) -> Iterator[NamedMeter]:
        names = [self._group_name(group) for group in xml.find_all(parent, path)]
        for name in dict.fromkeys(names):
            for address in self._backend.groups[name]:
                # There is nothing to look up, so the function just returns the address.
                yield NamedMeter(format_endpoint(address), partial(int, address))

    def _group_name(self, group: Element) -> str:
        name = xml.text_at(group, "Names/name") or xml.text_at(group, "mRID")
        if name not in self._backend.groups:
            raise InputError(f"there is no group {quoted(name)}")
        for element in (*xml.find_all(group, "mRID"), *xml.find_all(group, "Names/name")):
            other = xml.text_of(element)
            if other != name and other in self._backend.groups:
                fix = f"give each its own {xml.name_of(group)}"
                raise InputError(f"one group is named both {quoted(name)} and {quoted(other)}", fix)
        return name
