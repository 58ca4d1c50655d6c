"""COSEM objects as tables of attributes, and the device that lists and reads them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from emcm.protocols.dlms.data import NULL, Data, Type, array, structure
from emcm.protocols.dlms.get import Attribute, Refusal, Result, Selection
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
class Object(Generic[S]):
    name: Attribute
    # By index, without the logical name. Those that are left out have no access.
    attributes: Mapping[int, Data | Callable[[S], Data]]
    # A profile's buffer.
    rows: Callable[[S, Selection | None], Data] | None = None

    def is_readable(self, index: int) -> bool:
        return index == 1 or index in self.attributes or (index == _BUFFER and self.rows is not None)

    def listing(self) -> Data:
        """Its entry in the object list."""
        version, attributes, methods = _CLASSES[self.name.class_id]
        selectors = array(map(Type.INTEGER, (BY_RANGE, BY_ENTRY)))
        attribute_rights = array(
            structure(
                Type.INTEGER(index),
                Type.ENUM(_READ if self.is_readable(index) else _NO_ACCESS),
                selectors if index == _BUFFER and self.rows else NULL,
            )
            for index in range(1, attributes + 1)
        )
        method_rights = array(
            structure(Type.INTEGER(n), Type.ENUM(_NO_ACCESS)) for n in range(1, methods + 1)
        )
        name = (
            Type.LONG_UNSIGNED(self.name.class_id),
            Type.UNSIGNED(version),
            Type.OCTET_STRING(self.name.obis),
        )
        return structure(*name, structure(attribute_rights, method_rights))


class Catalog(Generic[S]):
    def __init__(self, objects: Sequence[Object[S]]) -> None:
        self._objects = {each.name.obis: each for each in objects}
        self.listing = array(each.listing() for each in objects)

    def read(self, source: S, attribute: Attribute) -> Result:
        found, index = self._objects.get(attribute.obis), attribute.number
        if found is None or not 1 <= index <= _CLASSES[found.name.class_id][1]:
            return Refusal.OBJECT_UNDEFINED
        if found.name.class_id != attribute.class_id:
            return Refusal.OBJECT_CLASS_INCONSISTENT
        if not found.is_readable(index):
            return Refusal.READ_WRITE_DENIED
        if index == _BUFFER and found.rows is not None:
            try:
                return found.rows(source, attribute.selection)
            except DlmsError:
                return Refusal.TYPE_UNMATCHED
        if attribute.selection is not None:
            return Refusal.SCOPE_OF_ACCESS_VIOLATED
        value = Type.OCTET_STRING(attribute.obis) if index == 1 else found.attributes[index]
        return value if isinstance(value, Data) else value(source)
