"""The user's own copy of the public contracts, which `?wsdl` serves.

A *contract* is a WSDL file, and the XSD files that it imports. They are read once, when the fleet starts.
A request only picks one of those by name, so nothing that a caller sends is ever used as a path.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from emcm.formats import xml
from emcm.formats.files import read_bytes
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError

# The contracts whose operations the head end answers, by dialect. A bare `?wsdl` gives the first found.
CONTRACT_NAMES = {
    "cim": ("GetMeterReadings", "RequestEndDeviceControls"),
    "multispeak": ("MDM_Server", "MR_Server"),
}

_WSDL = "http://schemas.xmlsoap.org/wsdl/"
_XSD = "http://www.w3.org/2001/XMLSchema"
# A document's kind is the key of the query that asks for it.
_ROOT_OF_KIND = {"wsdl": xml.qualified(_WSDL, "definitions"), "xsd": xml.qualified(_XSD, "schema")}
# The elements that name another document: the attribute that does, and that document's kind.
_REFERENCES = {
    xml.qualified(_WSDL, "import"): ("location", "wsdl"),
    xml.qualified(_XSD, "import"): ("schemaLocation", "xsd"),
    xml.qualified(_XSD, "include"): ("schemaLocation", "xsd"),
    xml.qualified(_XSD, "redefine"): ("schemaLocation", "xsd"),
}
# Stands for the service's URL, which depends on how each caller has reached it.
_OUR_ADDRESS = "urn:emcm:our-address"
_LARGEST_DOCUMENT = 16 << 20
_MOST_DOCUMENTS = 200


@dataclass(frozen=True, slots=True)
class Contracts:
    """One dialect's contracts, ready to be served."""

    dialect: str
    names: tuple[str, ...]  # those of CONTRACT_NAMES that the folder has
    documents: Mapping[tuple[str, str], bytes]  # by kind and name

    def document(self, kind: str, name: str, address: str) -> bytes:
        """Return what `?wsdl=NAME` or `?xsd=NAME` asks for, with the service at `address`.

        `address` may hold nothing that XML would escape. Raises InputError if there is no such document.
        """
        if not self.names:
            files = " or ".join(f"{self.dialect}/{each}.wsdl" for each in CONTRACT_NAMES[self.dialect])
            raise InputError("the folder of schemas has no contract for this address", f"put {files} in it")
        if kind == "wsdl":
            name = name.removesuffix(".wsdl") or self.names[0]
        if (kind, name) not in self.documents:
            choices = " or ".join(f"?wsdl={each}" for each in self.names)
            raise InputError("there is no such contract here", f"ask for {choices}")
        return self.documents[kind, name].replace(_OUR_ADDRESS.encode(), address.encode())


def load_contracts(folder: Path) -> dict[str, Contracts]:
    """Read the contracts in a folder, and return them by the path of their service. Raises InputError."""
    found = {f"/{dialect}": _ContractReader(folder, dialect).read() for dialect in CONTRACT_NAMES}
    if not any(each.names for each in found.values()):
        fix = "put in a file like cim/GetMeterReadings.wsdl or multispeak/MDM_Server.wsdl"
        raise InputError("holds none of the contracts that the head end serves", fix, file=str(folder))
    return found


class _ContractReader:
    """Reads one dialect's WSDLs and all that they refer to, and points those references at the service."""

    def __init__(self, folder: Path, dialect: str) -> None:
        self._folder = Path(os.path.realpath(folder))
        self._dialect = dialect
        self._documents: dict[tuple[str, str], bytes] = {}

    def read(self) -> Contracts:
        names = []
        for name in CONTRACT_NAMES[self._dialect]:
            places = self._folder / self._dialect / f"{name}.wsdl", self._folder / f"{name}.wsdl"
            path = next(filter(os.path.exists, places), None)
            if path is not None:
                self._add("wsdl", name, self._inside_folder(path))
                names.append(name)
        return Contracts(self._dialect, tuple(names), self._documents)

    def _add(self, kind: str, name: str, path: Path) -> None:
        """Read a document and those that it refers to, unless that has been done or is under way."""
        if (kind, name) in self._documents:
            return
        if len(self._documents) == _MOST_DOCUMENTS:
            raise InputError(f"its contracts have more than {_MOST_DOCUMENTS} files", file=str(self._folder))
        self._documents[kind, name] = b""
        root = _parse(path, kind)
        for element in root.iter(*_REFERENCES):
            self._follow(element, path)
        for address in xml.find_all(root, "service/port/address"):
            address.set("location", _OUR_ADDRESS)
        self._documents[kind, name] = xml.to_bytes(root)

    def _follow(self, reference: xml.Element, source: Path) -> None:
        """Add the file that an import names. A reference to the web stays as it is, and is never fetched."""
        attribute, kind = _REFERENCES[reference.tag]
        location = reference.get(attribute, "")
        if not location or location.lower().startswith(("http://", "https://")):
            return
        try:
            path = self._inside_folder(source.parent / location)
        except InputError as error:
            cause = f"{quoted(location)} {error.cause}"
            raise InputError(cause, error.fix, file=str(source), line=xml.line_of(reference)) from None
        name = path.relative_to(self._folder).as_posix().removesuffix(".wsdl")
        self._add(kind, name, path)
        reference.set(attribute, f"/{self._dialect}?{kind}={quote(name)}")

    def _inside_folder(self, path: Path) -> Path:
        """Return a path with its links resolved. Raises InputError if it leads out of the folder."""
        real = Path(os.path.realpath(path))
        if not real.is_relative_to(self._folder):
            raise InputError("leads out of the folder of schemas", "copy the file into it", file=str(path))
        return real


def _parse(path: Path, kind: str) -> xml.Element:
    """Return the root of a WSDL or an XSD. Raises InputError if the file is something else."""
    try:
        root = xml.parse(read_bytes(path, _LARGEST_DOCUMENT))
    except InputError as error:
        raise error.at(str(path), error.line) from None
    if root.tag != _ROOT_OF_KIND[kind]:
        raise InputError(f"is not a file of {kind.upper()}", "use the published file", file=str(path))
    return root
