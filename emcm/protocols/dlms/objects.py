"""COSEM objects as tables of attributes, and the device that lists and reads them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from emcm.protocols.dlms.data import NULL, Data, DataType, array, structure
from emcm.protocols.dlms.get import AccessSelection, Attribute, DataAccessResult, Result
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.selection import BY_ENTRY, BY_RANGE

# Whatever the attributes are read from.
S = TypeVar("S")

_BUFFER = 2
_NO_ACCESS, _READ = 0, 1
# By class: the version, and how many attributes and methods it has.
_CLASSES = {
    1: (0, 2, 0),
    3: (0, 3, 1),
    7: (1, 8, 2),
    8: (0, 9, 6),
    15: (2, 11, 6),
    91: (2, 25, 1),
    92: (1, 19, 0),
}


@dataclass(frozen=True, slots=True)
class CosemObject(Generic[S]):
    name: Attribute
    # By index, without the logical name. Those that are left out have no access.
    attributes: Mapping[int, Data | Callable[[S], Data]]
    # A profile's buffer.
    rows: Callable[[S, AccessSelection | None], Data] | None = None

    def is_readable(self, index: int) -> bool:
        return index == 1 or index in self.attributes or (index == _BUFFER and self.rows is not None)

    def listing(self) -> Data:
        """Its entry in the object list."""
        version, attributes, methods = _CLASSES[self.name.class_id]
        selectors = array(map(DataType.INTEGER, (BY_RANGE, BY_ENTRY)))
        attribute_rights = array(
            structure(
                DataType.INTEGER(index),
                DataType.ENUM(_READ if self.is_readable(index) else _NO_ACCESS),
                selectors if index == _BUFFER and self.rows else NULL,
            )
            for index in range(1, attributes + 1)
        )
        method_rights = array(
            structure(DataType.INTEGER(n), DataType.ENUM(_NO_ACCESS)) for n in range(1, methods + 1)
        )
        name = (
            DataType.LONG_UNSIGNED(self.name.class_id),
            DataType.UNSIGNED(version),
            DataType.OCTET_STRING(self.name.obis),
        )
        return structure(*name, structure(attribute_rights, method_rights))


class ObjectList(Generic[S]):
    def __init__(self, objects: Sequence[CosemObject[S]]) -> None:
        self._objects = {each.name.obis: each for each in objects}
        self.listing = array(each.listing() for each in objects)

    def read(self, source: S, attribute: Attribute) -> Result:
        found, index = self._objects.get(attribute.obis), attribute.number
        if found is None or not 1 <= index <= _CLASSES[found.name.class_id][1]:
            return DataAccessResult.OBJECT_UNDEFINED
        if found.name.class_id != attribute.class_id:
            return DataAccessResult.OBJECT_CLASS_INCONSISTENT
        if not found.is_readable(index):
            return DataAccessResult.READ_WRITE_DENIED
        if index == _BUFFER and found.rows is not None:
            try:
                return found.rows(source, attribute.selection)
            except DlmsError:
                return DataAccessResult.TYPE_UNMATCHED
        if attribute.selection is not None:
            return DataAccessResult.SCOPE_OF_ACCESS_VIOLATED
        value = DataType.OCTET_STRING(attribute.obis) if index == 1 else found.attributes[index]
        return value if isinstance(value, Data) else value(source)
