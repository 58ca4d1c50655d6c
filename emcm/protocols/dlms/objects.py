"""Declaring a server's COSEM objects as tables of attributes, and reading from them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from emcm.protocols.dlms.data import NULL, Data, DataType, array, structure
from emcm.protocols.dlms.get import AccessSelection, Attribute, DataAccessResult, Result
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.selection import BY_ENTRY, BY_RANGE

# The source: whatever a device computes its attributes from.
S = TypeVar("S")

# Attribute numbers. Every object has a logical name, and a profile keeps its rows in a buffer.
_LOGICAL_NAME = 1
_BUFFER = 2
# Access rights.
_NO_ACCESS = 0
_READ = 1


class _InterfaceClass(NamedTuple):
    version: int
    attribute_count: int
    method_count: int


# By class id.
_CLASSES = {
    1: _InterfaceClass(0, 2, 0),  # data
    3: _InterfaceClass(0, 3, 1),  # register
    7: _InterfaceClass(1, 8, 2),  # profile
    8: _InterfaceClass(0, 9, 6),  # clock
    15: _InterfaceClass(2, 11, 6),  # association
    91: _InterfaceClass(2, 25, 1),  # G3-PLC MAC setup
    92: _InterfaceClass(1, 19, 0),  # G3-PLC adaptation layer setup
}


@dataclass(frozen=True, slots=True)
class CosemObject(Generic[S]):
    """One object of a server. Each attribute is a constant, or a function of the source."""

    # This gives the object's class and OBIS code. Its attribute number is not used.
    name: Attribute
    # By number, without the logical name. Those that are left out have no access.
    attributes: Mapping[int, Data | Callable[[S], Data]]
    # Only for a profile: reads its buffer, or the part that is selected.
    rows: Callable[[S, AccessSelection | None], Data] | None = None

    def is_readable(self, number: int) -> bool:
        if number == _LOGICAL_NAME or number in self.attributes:
            return True
        return number == _BUFFER and self.rows is not None

    def listing(self) -> Data:
        """Return this object's entry in the object list: its class, version, name and access rights."""
        version, attribute_count, method_count = _CLASSES[self.name.class_id]
        selectors = array(map(DataType.INTEGER, (BY_RANGE, BY_ENTRY)))
        attribute_rights = array(
            structure(
                DataType.INTEGER(number),
                DataType.ENUM(_READ if self.is_readable(number) else _NO_ACCESS),
                selectors if number == _BUFFER and self.rows else NULL,
            )
            for number in range(1, attribute_count + 1)
        )
        method_rights = array(
            structure(DataType.INTEGER(number), DataType.ENUM(_NO_ACCESS))
            for number in range(1, method_count + 1)
        )
        return structure(
            DataType.LONG_UNSIGNED(self.name.class_id),
            DataType.UNSIGNED(version),
            DataType.OCTET_STRING(self.name.obis),
            structure(attribute_rights, method_rights),
        )


class ObjectList(Generic[S]):
    """All the objects of a server. `listing` is the object list that a client reads to learn of them."""

    def __init__(self, objects: Sequence[CosemObject[S]]) -> None:
        self._objects = {each.name.obis: each for each in objects}
        self.listing = array(each.listing() for each in objects)

    def read(self, source: S, attribute: Attribute) -> Result:
        """Return an attribute's value, computed from `source`, or the reason for refusing it."""
        found = self._objects.get(attribute.obis)
        number = attribute.number
        if found is None or not 1 <= number <= _CLASSES[found.name.class_id].attribute_count:
            return DataAccessResult.OBJECT_UNDEFINED
        if found.name.class_id != attribute.class_id:
            return DataAccessResult.OBJECT_CLASS_INCONSISTENT
        if not found.is_readable(number):
            return DataAccessResult.READ_WRITE_DENIED
        if number == _BUFFER and found.rows is not None:
            try:
                return found.rows(source, attribute.selection)
            except DlmsError:
                return DataAccessResult.TYPE_UNMATCHED
        if attribute.selection is not None:
            return DataAccessResult.SCOPE_OF_ACCESS_VIOLATED
        if number == _LOGICAL_NAME:
            return DataType.OCTET_STRING(attribute.obis)
        value = found.attributes[number]
        return value if isinstance(value, Data) else value(source)
