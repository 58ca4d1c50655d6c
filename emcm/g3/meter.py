"""A G3 meter's COSEM objects."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cache, partial
from typing import NamedTuple

from emcm.g3 import names
from emcm.g3.metrology import G3Metrology
from emcm.g3.names import ENERGIES, INSTRUMENTS, PERIOD_S, ObisQuantity
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import to_datetime
from emcm.protocols.dlms import association as acse
from emcm.protocols.dlms.data import Data, DataType, array, bits, structure
from emcm.protocols.dlms.get import AccessSelection, Attribute, DataAccessResult, Result
from emcm.protocols.dlms.objects import CosemObject, ObjectList
from emcm.protocols.dlms.selection import CLOCK_TIME, SelectedCells, capture_object, select_cells
from emcm.protocols.dlms.server import LARGEST_APDU, PUBLIC_CLIENT, SERVER, Association
from emcm.protocols.dlms.times import encode_time
from emcm.protocols.dlms.units import UNITS
from emcm.protocols.usi.pib import NO_ADDRESS, Neighbour, Route

_UNIT_CODES = {unit: code for code, unit in UNITS.items()}
_ANY_TIME = DataType.OCTET_STRING(b"\xff" * 9 + b"\x80\x00\xff")
_FIFO = _CRYSTAL = 1
_ASSOCIATED = 2


@dataclass(slots=True)
class CosemMeter:
    """The host fills in what it learns from its modem."""

    supply: G3Metrology
    now_us: Callable[[], int]
    pan: int = NO_ADDRESS
    short: int = NO_ADDRESS
    neighbours: Sequence[Neighbour] = field(default=())
    routes: Sequence[Route] = field(default=())
    # The tables that the modem could not give for the request in hand.
    unavailable: Sequence[Attribute] = field(default=())

    def read(self, attribute: Attribute, association: Association) -> Result:
        if attribute in self.unavailable:
            return DataAccessResult.TEMPORARY_FAILURE
        return _catalog().read(_View(self, self.supply, association, self.now_us()), attribute)


class _View(NamedTuple):
    """What one attribute is read from."""

    meter: CosemMeter
    supply: G3Metrology
    association: Association
    time_us: int

    @property
    def time_s(self) -> int:
        return self.time_us // SECOND

    def stamp(self, time_us: int) -> Data:
        return DataType.OCTET_STRING(encode_time(time_us, self.supply.zone))

    def last_row(self) -> tuple[int, ...]:
        return self.supply.row(self.time_s - self.time_s % PERIOD_S)


def serial_number(serial: int) -> str:
    return f"{serial:010d}"


@cache
def _catalog() -> ObjectList[_View]:
    def text(form: str) -> dict[int, Callable[[_View], Data]]:
        return {
            2: lambda view: DataType.OCTET_STRING(form.format(serial_number(view.supply.serial)).encode())
        }

    return ObjectList(
        [
            _association(),
            CosemObject(names.DEVICE_NAME, text("EMC000{}")),
            CosemObject(names.SERIAL_NUMBER, text("{}")),
            _clock(),
            *_registers(ENERGIES, names.TOTAL, lambda view: view.supply.totals(view.time_s)),
            *_registers(ENERGIES, names.INTERVAL, lambda view: view.last_row()[1:]),
            *_registers(INSTRUMENTS, names.PRESENT, lambda view: view.supply.instruments(view.time_s)),
            CosemObject(names.PROFILE_STATUS, {2: lambda view: DataType.UNSIGNED(view.last_row()[0])}),
            _load_profile(),
            _instantaneous(),
            CosemObject(
                names.NEIGHBOURS,
                {
                    2: lambda view: DataType.LONG_UNSIGNED(view.meter.short),
                    4: lambda view: DataType.LONG_UNSIGNED(view.meter.pan),
                    names.NEIGHBOURS.number: lambda view: array(map(_neighbour, view.meter.neighbours)),
                },
            ),
            CosemObject(
                names.ROUTES, {names.ROUTES.number: lambda view: array(map(_route, view.meter.routes))}
            ),
        ]
    )


def _association() -> CosemObject[_View]:
    def context(view: _View) -> Data:
        return structure(
            DataType.BIT_STRING(bits(view.association.conformance.to_bytes(3), 24)),
            *map(DataType.LONG_UNSIGNED, (LARGEST_APDU, view.association.largest_apdu)),
            *(DataType.UNSIGNED(acse.DLMS_VERSION), DataType.INTEGER(0), DataType.OCTET_STRING(b"")),
        )

    def mechanism(view: _View) -> Data:
        return DataType.OCTET_STRING(
            acse.NO_SECURITY if view.association.client == PUBLIC_CLIENT else acse.PASSWORD
        )

    return CosemObject(
        names.OBJECT_LIST,
        {
            2: lambda _: _catalog().listing,
            3: lambda view: structure(
                DataType.INTEGER(view.association.client), DataType.LONG_UNSIGNED(SERVER)
            ),
            4: DataType.OCTET_STRING(acse.LOGICAL_NAMES),
            5: context,
            6: mechanism,
            8: DataType.ENUM(_ASSOCIATED),
        },
    )


def _clock() -> CosemObject[_View]:
    def offsets(view: _View) -> tuple[int, int]:
        """In minutes: from standard time to UTC, and what summer time adds just now."""
        local, minute = to_datetime(view.time_us).astimezone(view.supply.zone), timedelta(minutes=1)
        saving = (local.dst() or timedelta()) // minute
        return saving - (local.utcoffset() or timedelta()) // minute, saving

    return CosemObject(
        CLOCK_TIME,
        {
            2: lambda view: view.stamp(view.time_us),
            3: lambda view: DataType.LONG(offsets(view)[0]),
            4: lambda view: DataType.UNSIGNED(view.stamp(view.time_us).value[-1]),
            5: _ANY_TIME,
            6: _ANY_TIME,
            7: lambda view: DataType.INTEGER(offsets(view)[1]),
            8: lambda view: DataType.BOOLEAN(offsets(view)[1] != 0),
            9: DataType.ENUM(_CRYSTAL),
        },
    )


def _count(value: int) -> Data:
    """A register rolls over."""
    return Data(DataType.DOUBLE_LONG_UNSIGNED, value & 0xFFFF_FFFF)


def _registers(
    quantities: Sequence[ObisQuantity], processing: int, values: Callable[[_View], Sequence[int]]
) -> Iterator[CosemObject[_View]]:
    def value(index: int, view: _View) -> Data:
        return _count(values(view)[index])

    for index, quantity in enumerate(quantities):
        scaler_unit = structure(DataType.INTEGER(quantity.scaler), DataType.ENUM(_UNIT_CODES[quantity.unit]))
        yield CosemObject(quantity.attribute(processing), {2: partial(value, index), 3: scaler_unit})


def _load_profile() -> CosemObject[_View]:
    def row(view: _View, end_s: int) -> list[Data]:
        status, *energies = view.supply.row(end_s)
        return [DataType.UNSIGNED(status), *map(_count, energies)]

    columns = [names.PROFILE_STATUS, *(quantity.attribute(names.INTERVAL) for quantity in ENERGIES)]
    sizes = PERIOD_S, names.CAPACITY
    return _profile(
        names.LOAD_PROFILE, columns, *sizes, lambda view: view.supply.row_times_s(view.time_s), row
    )


def _instantaneous() -> CosemObject[_View]:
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
) -> CosemObject[_View]:
    columns = [CLOCK_TIME, *after_clock]

    def rows(view: _View, selection: AccessSelection | None) -> Data:
        held = times_s(view)
        times_us = range(held.start * SECOND, held.stop * SECOND, held.step * SECOND)
        everything = SelectedCells(range(len(held)), range(len(columns)))
        picked = (
            everything if selection is None else select_cells(selection, times_us, columns, view.supply.zone)
        )
        whole = ([view.stamp(times_us[index]), *row(view, held[index])] for index in picked.rows)
        return array(structure(*[cells[column] for column in picked.columns]) for cells in whole)

    attributes: dict[int, Data | Callable[[_View], Data]] = {
        3: array(map(capture_object, columns)),
        4: _count(period_s),
        5: DataType.ENUM(_FIFO),
        6: capture_object(Attribute(0, bytes(6), 0)),
        7: lambda view: _count(len(times_s(view))),
        8: _count(capacity),
    }
    return CosemObject(name, attributes, rows)


def _neighbour(entry: Neighbour) -> Data:
    return structure(
        DataType.LONG_UNSIGNED(entry.short),
        DataType.BOOLEAN(bool(entry.scheme)),
        DataType.BIT_STRING(f"{entry.tone_map[0]:08b}"[::-1][:6]),
        DataType.ENUM(entry.modulation),
        DataType.INTEGER(int.from_bytes([entry.tx_gain], signed=True)),
        DataType.ENUM(entry.tx_resolution),
        DataType.BIT_STRING(bits(entry.tx_coefficients, 24)),
        DataType.UNSIGNED(entry.lqi),
        DataType.INTEGER(int.from_bytes([entry.phase_difference], signed=True)),
        *(DataType.UNSIGNED(min(minutes, 255)) for minutes in (entry.tmr_lifetime, entry.lifetime)),
    )


def _route(entry: Route) -> Data:
    counts = DataType.UNSIGNED(entry.hops), DataType.UNSIGNED(entry.weak_links)
    return structure(*map(DataType.LONG_UNSIGNED, entry[:3]), *counts, DataType.LONG_UNSIGNED(entry.lifetime))
