"""The COSEM objects that a G3 meter serves.

All meters share one list of objects, `_object_list`. An attribute in it is a constant, or a function of a
`_ReadContext`, which says whose meter is being read and when.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cache, partial
from typing import NamedTuple

from emcm.g3 import names
from emcm.g3.metrology import G3Metrology, ProfileRow
from emcm.g3.names import ENERGIES, INSTRUMENTS, LARGEST_16_BITS, PERIOD_S, ObisQuantity
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import to_datetime
from emcm.protocols.dlms import association as acse
from emcm.protocols.dlms.data import NULL, Data, DataType, array, bits, structure
from emcm.protocols.dlms.get import AccessSelection, Attribute, DataAccessResult, Result
from emcm.protocols.dlms.objects import CosemObject, ObjectList
from emcm.protocols.dlms.selection import CLOCK_TIME, SelectedCells, capture_object, select_cells
from emcm.protocols.dlms.server import LARGEST_APDU, PUBLIC_CLIENT, SERVER, OpenAssociation
from emcm.protocols.dlms.times import encode_time
from emcm.protocols.dlms.units import UNITS
from emcm.protocols.usi.pib import NO_ADDRESS, Neighbour, Route

_MINUTE = timedelta(minutes=1)
_UNIT_CODES = {unit: code for code, unit in UNITS.items()}
# A date-time in which nothing is given.
_ANY_TIME = DataType.OCTET_STRING(b"\xff" * 9 + b"\x80\x00\xff")
_FIRST_IN_FIRST_OUT = 1  # a profile's sort method
_CRYSTAL = 1  # a clock's time base
_ASSOCIATED = 2  # an association's status


@dataclass(slots=True)
class CosemMeter:
    """One meter, as a DLMS server reads it. The host fills in what it learns from its modem."""

    metrology: G3Metrology
    now_us: Callable[[], int]
    pan: int = NO_ADDRESS
    short_address: int = NO_ADDRESS
    neighbours: Sequence[Neighbour] = field(default=())
    routes: Sequence[Route] = field(default=())
    # The tables that the modem could not give for the request in hand.
    unavailable: Sequence[Attribute] = field(default=())

    def read(self, attribute: Attribute, association: OpenAssociation) -> Result:
        if attribute in self.unavailable:
            return DataAccessResult.TEMPORARY_FAILURE
        context = _ReadContext(self, self.metrology, association, self.now_us())
        return _object_list().read(context, attribute)


class _ReadContext(NamedTuple):
    """What one attribute is computed from: the meter, who is asking, and the time."""

    meter: CosemMeter
    metrology: G3Metrology
    association: OpenAssociation
    time_us: int

    @property
    def time_s(self) -> int:
        return self.time_us // SECOND

    def date_time(self, time_us: int) -> Data:
        return DataType.OCTET_STRING(encode_time(time_us, self.metrology.zone))

    def last_row(self) -> ProfileRow:
        return self.metrology.row(self.time_s - self.time_s % PERIOD_S)


def serial_number(serial: int) -> str:
    """Return a meter's serial number as the ten digits that it reports."""
    return f"{serial:010d}"


@cache
def _object_list() -> ObjectList[_ReadContext]:
    """Declare every object, in the order in which the meter lists them."""
    return ObjectList(
        [
            _association_object(),
            _serial_number_object(names.DEVICE_NAME, prefix="EMC000"),
            _serial_number_object(names.SERIAL_NUMBER, prefix=""),
            _clock_object(),
            *_registers(ENERGIES, names.TOTAL, lambda context: context.metrology.totals(context.time_s)),
            *_registers(ENERGIES, names.INTERVAL, lambda context: context.last_row()[1:]),
            *_registers(
                INSTRUMENTS, names.PRESENT, lambda context: context.metrology.instruments(context.time_s)
            ),
            CosemObject(
                names.PROFILE_STATUS, {2: lambda context: DataType.UNSIGNED(context.last_row().status)}
            ),
            _load_profile(),
            _instantaneous_profile(),
            _mac_setup_object(),
            _adp_setup_object(),
        ]
    )


def _serial_number_object(name: Attribute, prefix: str) -> CosemObject[_ReadContext]:
    def value(context: _ReadContext) -> Data:
        return DataType.OCTET_STRING((prefix + serial_number(context.metrology.serial)).encode())

    return CosemObject(name, {2: value})


def _association_object() -> CosemObject[_ReadContext]:
    """Declare the object that describes the reader's own association, and holds the object list."""

    def partners(context: _ReadContext) -> Data:
        return structure(DataType.INTEGER(context.association.client), DataType.LONG_UNSIGNED(SERVER))

    def terms(context: _ReadContext) -> Data:
        return structure(
            DataType.BIT_STRING(bits(context.association.conformance.to_bytes(3), 24)),
            DataType.LONG_UNSIGNED(LARGEST_APDU),  # that the meter receives
            DataType.LONG_UNSIGNED(context.association.largest_apdu),  # that it sends
            DataType.UNSIGNED(acse.DLMS_VERSION),
            DataType.INTEGER(0),  # the quality of service
            DataType.OCTET_STRING(b""),  # no ciphering
        )

    def mechanism(context: _ReadContext) -> Data:
        is_public = context.association.client == PUBLIC_CLIENT
        return DataType.OCTET_STRING(acse.NO_SECURITY if is_public else acse.PASSWORD)

    return CosemObject(
        names.OBJECT_LIST,
        {
            2: lambda _: _object_list().listing,
            3: partners,
            4: DataType.OCTET_STRING(acse.LOGICAL_NAMES),
            5: terms,
            6: mechanism,
            8: DataType.ENUM(_ASSOCIATED),
        },
    )


def _clock_object() -> CosemObject[_ReadContext]:
    """Declare the clock. It says whether it is summer time, but not when that begins and ends."""

    def local_time(context: _ReadContext) -> datetime:
        return to_datetime(context.time_us).astimezone(context.metrology.zone)

    def summer_minutes(context: _ReadContext) -> int:
        return (local_time(context).dst() or timedelta()) // _MINUTE

    def time_zone(context: _ReadContext) -> Data:
        """Return UTC less standard time, in minutes."""
        local = local_time(context)
        summer = (local.dst() or timedelta()) // _MINUTE
        ahead_of_utc = (local.utcoffset() or timedelta()) // _MINUTE
        return DataType.LONG(summer - ahead_of_utc)

    def status(context: _ReadContext) -> Data:
        """Return the clock's status, which is the last byte of a date-time."""
        return DataType.UNSIGNED(context.date_time(context.time_us).value[-1])

    return CosemObject(
        CLOCK_TIME,
        {
            2: lambda context: context.date_time(context.time_us),
            3: time_zone,
            4: status,
            5: _ANY_TIME,  # when summer time begins
            6: _ANY_TIME,  # and ends
            7: lambda context: DataType.INTEGER(summer_minutes(context)),
            8: lambda context: DataType.BOOLEAN(summer_minutes(context) != 0),
            9: DataType.ENUM(_CRYSTAL),
        },
    )


def _unsigned_32(value: int) -> Data:
    """Return a value of 32 bits. One that is too large rolls over, as a register does."""
    return Data(DataType.DOUBLE_LONG_UNSIGNED, value & 0xFFFF_FFFF)


def _register_value(context: _ReadContext, quantity: ObisQuantity, value: int) -> Data:
    """Return a value in its type and by this meter's scaler. One that 16 bits can't hold is null."""
    if not quantity.has_16_bits:
        return _unsigned_32(value)
    scaled = round(value / 10 ** (context.metrology.scaler(quantity) - quantity.scaler))
    return DataType.LONG_UNSIGNED(scaled) if scaled <= LARGEST_16_BITS else NULL


def _registers(
    quantities: Sequence[ObisQuantity], processing: int, values: Callable[[_ReadContext], Sequence[int]]
) -> Iterator[CosemObject[_ReadContext]]:
    """Declare a register for each quantity. `values` computes all of theirs, in the same order."""

    def value(index: int, context: _ReadContext) -> Data:
        return _register_value(context, quantities[index], values(context)[index])

    def scaler_unit(quantity: ObisQuantity, context: _ReadContext) -> Data:
        scaler = context.metrology.scaler(quantity)
        return structure(DataType.INTEGER(scaler), DataType.ENUM(_UNIT_CODES[quantity.unit]))

    for index, quantity in enumerate(quantities):
        name = quantity.attribute(processing)
        yield CosemObject(name, {2: partial(value, index), 3: partial(scaler_unit, quantity)})


def _load_profile() -> CosemObject[_ReadContext]:
    """Declare the load profile, which has a row of energies for each period."""

    def times_s(context: _ReadContext) -> range:
        return context.metrology.row_times_s(context.time_s)

    def row(context: _ReadContext, end_s: int) -> list[Data]:
        status, *energies = context.metrology.row(end_s)
        return [DataType.UNSIGNED(status), *map(_unsigned_32, energies)]

    columns = [names.PROFILE_STATUS, *(quantity.attribute(names.INTERVAL) for quantity in ENERGIES)]
    return _profile(names.LOAD_PROFILE, columns, times_s, row, period_s=PERIOD_S, capacity=names.CAPACITY)


def _instantaneous_profile() -> CosemObject[_ReadContext]:
    """Declare the profile whose one row has the instantaneous values at the time of reading."""

    def times_s(context: _ReadContext) -> range:
        return range(context.time_s, context.time_s + 1)

    def row(context: _ReadContext, time_s: int) -> list[Data]:
        pairs = zip(INSTRUMENTS, context.metrology.instruments(time_s), strict=True)
        return [_register_value(context, quantity, value) for quantity, value in pairs]

    columns = [quantity.attribute(names.PRESENT) for quantity in INSTRUMENTS]
    return _profile(names.INSTANTANEOUS, columns, times_s, row, period_s=0, capacity=1)


def _profile(
    name: Attribute,
    after_clock: Sequence[Attribute],
    times_s: Callable[[_ReadContext], range],
    row: Callable[[_ReadContext, int], list[Data]],
    *,
    period_s: int,
    capacity: int,
) -> CosemObject[_ReadContext]:
    """Declare a profile whose columns are the clock and then `after_clock`.

    `times_s` gives the times of the rows that it holds. `row` computes the cells after the clock for one of
    those times, and is called only for the rows that are asked for.
    """
    columns = [CLOCK_TIME, *after_clock]

    def buffer(context: _ReadContext, selection: AccessSelection | None) -> Data:
        held_s = times_s(context)
        held_us = range(held_s.start * SECOND, held_s.stop * SECOND, held_s.step * SECOND)
        if selection is None:
            selected = SelectedCells(range(len(held_s)), range(len(columns)))
        else:
            selected = select_cells(selection, held_us, columns, context.metrology.zone)
        rows = []
        for index in selected.rows:
            cells = [context.date_time(held_us[index]), *row(context, held_s[index])]
            rows.append(structure(*[cells[column] for column in selected.columns]))
        return array(rows)

    attributes: dict[int, Data | Callable[[_ReadContext], Data]] = {
        3: array(map(capture_object, columns)),
        4: _unsigned_32(period_s),
        5: DataType.ENUM(_FIRST_IN_FIRST_OUT),
        6: capture_object(Attribute(0, bytes(6), 0)),  # no column is sorted on
        7: lambda context: _unsigned_32(len(times_s(context))),  # the rows in use
        8: _unsigned_32(capacity),
    }
    return CosemObject(name, attributes, buffer)


def _mac_setup_object() -> CosemObject[_ReadContext]:
    """Declare the object that shows the modem's short address, its PAN id and its neighbour table."""
    return CosemObject(
        names.NEIGHBOURS,
        {
            2: lambda context: DataType.LONG_UNSIGNED(context.meter.short_address),
            4: lambda context: DataType.LONG_UNSIGNED(context.meter.pan),
            names.NEIGHBOURS.number: lambda context: array(map(_neighbour_entry, context.meter.neighbours)),
        },
    )


def _adp_setup_object() -> CosemObject[_ReadContext]:
    """Declare the object that shows the modem's routing table."""
    return CosemObject(
        names.ROUTES, {names.ROUTES.number: lambda context: array(map(_route_entry, context.meter.routes))}
    )


def _neighbour_entry(entry: Neighbour) -> Data:
    """Convert an entry of the modem's neighbour table to COSEM's structure for it."""
    lowest_bit_first = f"{entry.tone_map[0]:08b}"[::-1]
    return structure(
        DataType.LONG_UNSIGNED(entry.short_address),
        DataType.BOOLEAN(bool(entry.scheme)),
        DataType.BIT_STRING(lowest_bit_first[:6]),
        DataType.ENUM(entry.modulation),
        DataType.INTEGER(int.from_bytes([entry.tx_gain], signed=True)),
        DataType.ENUM(entry.tx_resolution),
        DataType.BIT_STRING(bits(entry.tx_coefficients, 24)),
        DataType.UNSIGNED(entry.lqi),
        DataType.INTEGER(int.from_bytes([entry.phase_difference], signed=True)),
        DataType.UNSIGNED(min(entry.tmr_lifetime, 255)),
        DataType.UNSIGNED(min(entry.lifetime, 255)),
    )


def _route_entry(entry: Route) -> Data:
    """Convert an entry of the modem's routing table to COSEM's structure for it."""
    return structure(
        DataType.LONG_UNSIGNED(entry.destination),
        DataType.LONG_UNSIGNED(entry.next_hop),
        DataType.LONG_UNSIGNED(entry.cost),
        DataType.UNSIGNED(entry.hops),
        DataType.UNSIGNED(entry.weak_links),
        DataType.LONG_UNSIGNED(entry.lifetime),
    )
