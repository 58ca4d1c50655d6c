"""A virtual modem's attributes: what the host has set, and what the mesh shows."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

from emcm.media.plc import mesh
from emcm.media.plc.line import PowerLine
from emcm.media.plc.mesh import MeshStation, Path
from emcm.protocols.usi import pib
from emcm.protocols.usi.adp import AdpStatus, GetConfirm, GetRequest, LbpStatus, SetConfirm, SetRequest
from emcm.protocols.usi.framing import Dialect
from emcm.protocols.usi.pib import Attribute, Neighbour, Route


class _Setting(NamedTuple):
    """An attribute that the host may write: its allowed sizes, first value and number of entries."""

    sizes: range | tuple[int, ...]
    initial: bytes
    entries: int = 1


class _RefusalCodes(NamedTuple):
    """The status codes with which one layer of the modem refuses a request."""

    unsupported: int
    bad_index: int
    bad_length: int
    read_only: int


_SETTINGS = {
    pib.EXTENDED_ADDRESS: _Setting((8,), bytes(8)),
    pib.CONTEXT_TABLE: _Setting(range(21), b"", 16),
    pib.PREFIX_TABLE: _Setting(range(28), b"", 2),
    pib.ROUTE_LIFETIME: _Setting((2,), (360).to_bytes(2)),
    pib.DEFAULT_ROUTE: _Setting((1,), b"\0"),
    pib.MAX_JOIN_WAIT: _Setting((2,), (20).to_bytes(2)),
    pib.MAX_HOPS: _Setting((1,), b"\x08"),
    pib.COORDINATOR_ADDRESS: _Setting((2,), mesh.COORDINATOR.to_bytes(2)),
}
_KEY = _Setting((pib.PSK_SIZE,), bytes(pib.PSK_SIZE))
_FLAG = _Setting((1,), b"\0")
_FLAGS = {pib.HEARD_BEACON: mesh.BEACON, pib.HEARD_BOOTSTRAP: mesh.BOOTSTRAP, pib.HEARD_ROUTING: mesh.ROUTING}
_VERSIONS = (pib.STACK_VERSION, pib.ADP_VERSION, pib.MAC_VERSION, pib.REAL_TIME_MAC_VERSION)
_VERSION = bytes([1, 4, 0, 19, 8, 1])
_REFUSALS = {
    "adp": _RefusalCodes(
        AdpStatus.UNSUPPORTED_ATTRIBUTE, AdpStatus.BAD_INDEX, AdpStatus.BAD_PARAMETER, AdpStatus.READ_ONLY
    ),
    "mac": _RefusalCodes(
        AdpStatus.MAC_UNSUPPORTED_ATTRIBUTE,
        AdpStatus.MAC_BAD_INDEX,
        AdpStatus.MAC_BAD_PARAMETER,
        AdpStatus.MAC_READ_ONLY,
    ),
    "lbp": _RefusalCodes(LbpStatus.UNSUPPORTED, LbpStatus.BAD_INDEX, LbpStatus.BAD_LENGTH, LbpStatus.FAILED),
}
_TONE_MAP = b"\x3f\0\0"
_TMR_MINUTES = 10
_NEIGHBOUR_MINUTES = 255


class Attributes:
    """Answers a host's get and set requests for one modem."""

    def __init__(self, line: PowerLine, station: MeshStation, dialect: Dialect) -> None:
        self._line = line
        self._station = station
        self._dialect = dialect
        self._written: dict[tuple[Attribute, int], bytes] = {}
        self._cleared_us = dict.fromkeys(_FLAGS, line.clock.now_us)
        station.max_hops = self.value(pib.MAX_HOPS)[0]

    @property
    def psk(self) -> bytes:
        return self._written.get((pib.PSK[self._dialect], 0), _KEY.initial)

    def value(self, attribute: Attribute, index: int = 0) -> bytes:
        return self._written.get((attribute, index), _SETTINGS[attribute].initial)

    def set(self, request: SetRequest) -> SetConfirm:
        """Store a value, or refuse it, and return the confirmation."""
        attribute = (request.layer, request.attribute)
        refusals = _REFUSALS[request.layer]
        status = 0
        setting = self._setting_for(attribute)
        if setting is None:
            status = refusals.read_only if attribute in _MEASURED else refusals.unsupported
        elif request.index >= setting.entries:
            status = refusals.bad_index
        elif len(request.value) not in setting.sizes:
            status = refusals.bad_length
        else:
            self._written[attribute, request.index] = request.value
            self._station.max_hops = min(self.value(pib.MAX_HOPS)[0], 14)
            if setting is _FLAG:
                self._cleared_us[attribute] = self._line.clock.now_us
        return SetConfirm(request.layer, status, request.attribute, request.index)

    def get(self, request: GetRequest) -> GetConfirm:
        """Return the confirmation with a value, or with a refusal. The PSK can't be read back."""
        attribute = (request.layer, request.attribute)
        index = request.index
        refusals = _REFUSALS[request.layer]
        if attribute in _SETTINGS:
            value = self.value(attribute, index) if index < _SETTINGS[attribute].entries else None
        elif attribute in _FLAGS:
            value = None if index else bytes([self._flag(attribute)])
        elif attribute in _MEASURED:
            value = _MEASURED[attribute](self, index)
        else:
            return GetConfirm(request.layer, refusals.unsupported, request.attribute, index)
        if value is None:
            return GetConfirm(request.layer, refusals.bad_index, request.attribute, index)
        overstated = 2 if attribute == pib.NEIGHBOUR_TABLE else 0
        return GetConfirm(request.layer, AdpStatus.OK, request.attribute, index, value, overstated)

    def _setting_for(self, attribute: Attribute) -> _Setting | None:
        if attribute == pib.PSK[self._dialect]:
            return _KEY
        if attribute in _FLAGS:
            return _FLAG
        return _SETTINGS.get(attribute)

    def _flag(self, attribute: Attribute) -> bool:
        heard = self._line.mesh.has_heard(self._station, _FLAGS[attribute], self._cleared_us[attribute])
        return heard or any(self._written.get((attribute, 0), b""))

    def _neighbours(self) -> list[tuple[int, int]]:
        """Return the short address and link quality of each neighbour that has joined."""
        members = (
            (other.short_address, lqi)
            for other, lqi in self._station.links.items()
            if other.short_address is not None
        )
        return [] if self._station.short_address is None else list(islice(members, pib.MOST_NEIGHBOURS))

    def _neighbour(self, index: int) -> bytes | None:
        for short_address, lqi in self._neighbours()[index : index + 1]:
            tones = _TONE_MAP, mesh.modulation(lqi), 0, 0, bytes(6), 0, 0
            return Neighbour(short_address, *tones, lqi, _TMR_MINUTES, _NEIGHBOUR_MINUTES).pack(self._dialect)
        return None

    def _paths(self, count: int = pib.MOST_ROUTES) -> list[Path]:
        """Return the routes to the coordinator, and to the stations that reach it through this one."""
        paths = list(filter(None, [self._line.mesh.known_path(self._station)]))
        paths += islice(self._line.mesh.descendants(self._station), min(count, pib.MOST_ROUTES) - len(paths))
        return paths

    def _route(self, index: int) -> bytes | None:
        for path in self._paths(index + 1)[index:]:
            counts = mesh.cost(path), min(len(path) - 1, 15), min(mesh.weak_links(path), 15)
            minutes = int.from_bytes(self.value(pib.ROUTE_LIFETIME))
            return Route(path[-1].short_address or 0, path[1].short_address or 0, *counts, minutes).pack(
                self._dialect
            )
        return None

    def _cost(self) -> int:
        path = self._line.mesh.known_path(self._station)
        return pib.NO_ROUTE_COST if path is None else mesh.cost(path)

    def _if_joined(self, value: int | None) -> int:
        return pib.NO_ADDRESS if value is None or self._station.short_address is None else value


_Measure = Callable[[Attributes, int], bytes | None]


def _single_number(read: Callable[[Attributes], int], size: int = 2) -> _Measure:
    return lambda attributes, index: None if index else read(attributes).to_bytes(size)


_MEASURED: dict[Attribute, _Measure] = {
    **dict.fromkeys(_VERSIONS, lambda _, index: None if index else _VERSION),
    pib.PHY_PARAMETER: lambda _, index: _VERSION[:3] + b"\0" if index == pib.PHY_VERSION_INDEX else None,
    pib.PAN_ID: _single_number(lambda self: self._if_joined(self._line.line_settings.pan)),
    pib.SHORT_ADDRESS: _single_number(lambda self: self._if_joined(self._station.short_address)),
    pib.COST_TO_COORDINATOR: _single_number(Attributes._cost),
    pib.NEIGHBOUR_COUNT: _single_number(lambda self: len(self._neighbours())),
    pib.ROUTE_COUNT: _single_number(lambda self: len(self._paths()), 4),
    pib.NEIGHBOUR_TABLE: Attributes._neighbour,
    pib.ROUTE_TABLE: Attributes._route,
}
