"""A G3 meter's COSEM objects."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cache, partial
from typing import NamedTuple

from emcm.g3 import names
from emcm.g3.names import ENERGIES, INSTRUMENTS, PERIOD_S, Quantity
from emcm.g3.supply import Supply
from emcm.kernel.clock import SECOND
from emcm.kernel.values import to_datetime
from emcm.protocols.dlms import association as acse
from emcm.protocols.dlms.data import Data, Type, array, bits, structure
from emcm.protocols.dlms.get import Attribute, Refusal, Result, Selection
from emcm.protocols.dlms.objects import Catalog, Object
from emcm.protocols.dlms.selection import CLOCK_TIME, Picked, capture_object, pick
from emcm.protocols.dlms.server import LARGEST_APDU, PUBLIC_CLIENT, SERVER, Association
from emcm.protocols.dlms.times import encode_time
from emcm.protocols.dlms.units import UNITS
from emcm.protocols.usi.pib import NO_ADDRESS, Neighbour, Route

_UNIT_CODES = {unit: code for code, unit in UNITS.items()}
_ANY_TIME = Type.OCTET_STRING(b"\xff" * 9 + b"\x80\x00\xff")
_FIFO = _CRYSTAL = 1
_ASSOCIATED = 2


@dataclass(slots=True)
class Meter:
    """The host fills in what it learns from its modem."""

    supply: Supply
    now_us: Callable[[], int]
    pan: int = NO_ADDRESS
    short: int = NO_ADDRESS
    neighbours: Sequence[Neighbour] = field(default=())
    routes: Sequence[Route] = field(default=())
    # The tables that the modem could not give for the request in hand.
    unavailable: Sequence[Attribute] = field(default=())

    def read(self, attribute: Attribute, association: Association) -> Result:
        if attribute in self.unavailable:
            return Refusal.TEMPORARY_FAILURE
        return _catalog().read(_View(self, self.supply, association, self.now_us()), attribute)


class _View(NamedTuple):
    """What one attribute is read from."""

    meter: Meter
    supply: Supply
    association: Association
    time_us: int

    @property
    def time_s(self) -> int:
        return self.time_us // SECOND

    def stamp(self, time_us: int) -> Data:
        return Type.OCTET_STRING(encode_time(time_us, self.supply.zone))

    def last_row(self) -> tuple[int, ...]:
        return self.supply.row(self.time_s - self.time_s % PERIOD_S)


def serial_number(serial: int) -> str:
    return f"{serial:010d}"


@cache
def _catalog() -> Catalog[_View]:
    def text(form: str) -> dict[int, Callable[[_View], Data]]:
        return {2: lambda view: Type.OCTET_STRING(form.format(serial_number(view.supply.serial)).encode())}

    return Catalog(
        [
            _association(),
            Object(names.DEVICE_NAME, text("EMC000{}")),
            Object(names.SERIAL_NUMBER, text("{}")),
            _clock(),
            *_registers(ENERGIES, names.TOTAL, lambda view: view.supply.totals(view.time_s)),
            *_registers(ENERGIES, names.INTERVAL, lambda view: view.last_row()[1:]),
            *_registers(INSTRUMENTS, names.PRESENT, lambda view: view.supply.instruments(view.time_s)),
            Object(names.PROFILE_STATUS, {2: lambda view: Type.UNSIGNED(view.last_row()[0])}),
            _load_profile(),
            _instantaneous(),
            Object(
                names.NEIGHBOURS,
                {
                    2: lambda view: Type.LONG_UNSIGNED(view.meter.short),
                    4: lambda view: Type.LONG_UNSIGNED(view.meter.pan),
                    names.NEIGHBOURS.number: lambda view: array(map(_neighbour, view.meter.neighbours)),
                },
            ),
            Object(names.ROUTES, {names.ROUTES.number: lambda view: array(map(_route, view.meter.routes))}),
        ]
    )


def _association() -> Object[_View]:
    def context(view: _View) -> Data:
        return structure(
            Type.BIT_STRING(bits(view.association.conformance.to_bytes(3), 24)),
            *map(Type.LONG_UNSIGNED, (LARGEST_APDU, view.association.largest_apdu)),
            *(Type.UNSIGNED(acse.DLMS_VERSION), Type.INTEGER(0), Type.OCTET_STRING(b"")),
        )

    def mechanism(view: _View) -> Data:
        return Type.OCTET_STRING(
            acse.NO_SECURITY if view.association.client == PUBLIC_CLIENT else acse.PASSWORD
        )

    return Object(
        names.OBJECT_LIST,
        {
            2: lambda _: _catalog().listing,
            3: lambda view: structure(Type.INTEGER(view.association.client), Type.LONG_UNSIGNED(SERVER)),
            4: Type.OCTET_STRING(acse.LOGICAL_NAMES),
            5: context,
            6: mechanism,
            8: Type.ENUM(_ASSOCIATED),
        },
    )


def _clock() -> Object[_View]:
    def offsets(view: _View) -> tuple[int, int]:
        """In minutes: from standard time to UTC, and what summer time adds just now."""
        local, minute = to_datetime(view.time_us).astimezone(view.supply.zone), timedelta(minutes=1)
        saving = (local.dst() or timedelta()) // minute
        return saving - (local.utcoffset() or timedelta()) // minute, saving

    return Object(
        CLOCK_TIME,
        {
            2: lambda view: view.stamp(view.time_us),
            3: lambda view: Type.LONG(offsets(view)[0]),
            4: lambda view: Type.UNSIGNED(view.stamp(view.time_us).value[-1]),
            5: _ANY_TIME,
            6: _ANY_TIME,
            7: lambda view: Type.INTEGER(offsets(view)[1]),
            8: lambda view: Type.BOOLEAN(offsets(view)[1] != 0),
            9: Type.ENUM(_CRYSTAL),
        },
    )


def _count(value: int) -> Data:
    """A register rolls over."""
    return Data(Type.DOUBLE_LONG_UNSIGNED, value & 0xFFFF_FFFF)


def _registers(
    quantities: Sequence[Quantity], processing: int, values: Callable[[_View], Sequence[int]]
) -> Iterator[Object[_View]]:
    def value(index: int, view: _View) -> Data:
        return _count(values(view)[index])

    for index, quantity in enumerate(quantities):
        scaler_unit = structure(Type.INTEGER(quantity.scaler), Type.ENUM(_UNIT_CODES[quantity.unit]))
        yield Object(quantity.attribute(processing), {2: partial(value, index), 3: scaler_unit})


def _load_profile() -> Object[_View]:
    def row(view: _View, end_s: int) -> list[Data]:
        status, *energies = view.supply.row(end_s)
        return [Type.UNSIGNED(status), *map(_count, energies)]

    columns = [names.PROFILE_STATUS, *(quantity.attribute(names.INTERVAL) for quantity in ENERGIES)]
    sizes = PERIOD_S, names.CAPACITY
    return _profile(
        names.LOAD_PROFILE, columns, *sizes, lambda view: view.supply.row_times_s(view.time_s), row
    )


def _instantaneous() -> Object[_View]:
    def row(view: _View, time_s: int) -> list[Data]:
        return list(map(_count, view.supply.instruments(time_s)))

    columns = [quantity.attribute(names.PRESENT) for quantity in INSTRUMENTS]
    return _profile(names.INSTANTANEOUS, columns, 0, 1, lambda view: range(view.time_s, view.time_s + 1), row)


def _profile(
    name: Attribute,
    after_clock: Sequence[Attribute],
    period_s: int,
    capacity: int,
    times_s: Callable[[_View], range],
    row: Callable[[_View, int], list[Data]],
) -> Object[_View]:
    columns = [CLOCK_TIME, *after_clock]

    def rows(view: _View, selection: Selection | None) -> Data:
        held = times_s(view)
        times_us = range(held.start * SECOND, held.stop * SECOND, held.step * SECOND)
        everything = Picked(range(len(held)), range(len(columns)))
        picked = everything if selection is None else pick(selection, times_us, columns, view.supply.zone)
        whole = ([view.stamp(times_us[index]), *row(view, held[index])] for index in picked.rows)
        return array(structure(*[cells[column] for column in picked.columns]) for cells in whole)

    attributes: dict[int, Data | Callable[[_View], Data]] = {
        3: array(map(capture_object, columns)),
        4: _count(period_s),
        5: Type.ENUM(_FIFO),
        6: capture_object(Attribute(0, bytes(6), 0)),
        7: lambda view: _count(len(times_s(view))),
        8: _count(capacity),
    }
    return Object(name, attributes, rows)


def _neighbour(entry: Neighbour) -> Data:
    return structure(
        Type.LONG_UNSIGNED(entry.short),
        Type.BOOLEAN(bool(entry.scheme)),
        Type.BIT_STRING(f"{entry.tone_map[0]:08b}"[::-1][:6]),
        Type.ENUM(entry.modulation),
        Type.INTEGER(int.from_bytes([entry.tx_gain], signed=True)),
        Type.ENUM(entry.tx_resolution),
        Type.BIT_STRING(bits(entry.tx_coefficients, 24)),
        Type.UNSIGNED(entry.lqi),
        Type.INTEGER(int.from_bytes([entry.phase_difference], signed=True)),
        *(Type.UNSIGNED(min(minutes, 255)) for minutes in (entry.tmr_lifetime, entry.lifetime)),
    )


def _route(entry: Route) -> Data:
    counts = Type.UNSIGNED(entry.hops), Type.UNSIGNED(entry.weak_links)
    return structure(*map(Type.LONG_UNSIGNED, entry[:3]), *counts, Type.LONG_UNSIGNED(entry.lifetime))
