"""Reading marriage files and group files. Whatever can be checked without the fleet is checked here."""

import re
from pathlib import Path

from emcm.formats.spreadsheet import Column, read_sheet
from emcm.formats.spreadsheet_damage import refuse_rounded
from emcm.formats.values import parse_endpoint, quoted, storable
from emcm.kernel.errors import InputError, suggest
from emcm.kernel.notation import format_endpoint
from emcm.protocols.pb import operate_pb2 as pb

MOST_ROWS = 1_000_000
_LONGEST_METER_TYPE = 1000

_ENDPOINT_COLUMN = Column("endpoint", "endpoint_id endpoints id device device_id mrid", required=True)
_TYPE_COLUMN = Column("meter_type", "type profile model meter_model")
_ACTION_COLUMN = Column("action", "operation")
_SERIAL_ALIASES = "serial serial_number serial_no meter meter_number meter_no meter_serial_number"
_ACTION_REMOVES = {"": False, "add": False, "remove": True, "delete": True}

_PLAIN_ID = re.compile(r"0x[0-9a-f]{1,8}", re.ASCII)
# A numeric column that has gaps comes out of some tools with a decimal place. `.000` may be thousands.
_ADDED_DECIMALS = re.compile(r"(?<=\d)[.,]00?$")
# A serial number has to fit ST1.
_SERIAL = re.compile(r"[ -~]{0,16}")


def read_marriages(path: Path, *, remove: bool = False, skipped: list[int] | None = None) -> pb.Marriages:
    """Read a file that marries endpoints to meters, as the call that imports it.

    With `remove`, every row is a removal. The line numbers of comments and titles go into `skipped`.
    """
    serial_column = Column("meter_serial", _SERIAL_ALIASES, required=not remove, is_free_text=True)
    columns = _ENDPOINT_COLUMN, serial_column, _TYPE_COLUMN, _ACTION_COLUMN
    # For each endpoint: the line, the serial number, the meter type, and whether it is to be removed.
    rows: dict[int, tuple[int, str, str, bool]] = {}
    for line, (id_, serial, meter_type, action) in read_sheet(path, columns, bare=4, skipped=skipped):
        try:
            _check_row_limit(len(rows))
            address = _parse_id(id_)
            row = line, _parse_serial(serial), _parse_type(meter_type), _is_removal(action, remove)
            first_row = rows.setdefault(address, row)
            # A row may be repeated, but not contradicted.
            if first_row[1:] != row[1:]:
                cause = f"{format_endpoint(address)} is also on line {first_row[0]}"
                raise InputError(cause, "keep one of them")
        except InputError as error:
            raise error.at(str(path), line) from None
    if not rows:
        raise InputError("lists no endpoints", "add a row for each", file=str(path))
    lines, serials, types, removals = zip(*rows.values(), strict=True)
    sheet = pb.Sheet(file=storable(str(path)), lines=lines, endpoints=rows)
    return pb.Marriages(sheet=sheet, serials=serials, types=types, removals=removals)


def read_members(path: Path, skipped: list[int] | None = None) -> pb.Sheet:
    """Read a file that lists a group's endpoints. Comments and titles go into `skipped`, as above."""
    line_of: dict[int, int] = {}
    for line, (id_,) in read_sheet(path, [_ENDPOINT_COLUMN], bare=1, skipped=skipped):
        try:
            _check_row_limit(len(line_of))
            line_of.setdefault(_parse_id(id_), line)
        except InputError as error:
            raise error.at(str(path), line) from None
    if not line_of:
        raise InputError("lists no endpoints", "add an id on each line", file=str(path))
    return pb.Sheet(file=storable(str(path)), lines=line_of.values(), endpoints=line_of)


def _check_row_limit(rows_so_far: int) -> None:
    if rows_so_far >= MOST_ROWS:
        raise InputError(f"the file has more than {MOST_ROWS:,} endpoints", "split it")


def _parse_id(text: str) -> int:
    if _PLAIN_ID.fullmatch(text):
        return int(text, 16)
    if not text:
        raise InputError("the row has no endpoint", "fill it in, or remove the row")
    return parse_endpoint(_ADDED_DECIMALS.sub("", refuse_rounded(text)))


def _parse_serial(text: str) -> str:
    if not _SERIAL.fullmatch(refuse_rounded(text)):
        raise InputError(f"{quoted(text)} can't be a serial number", "use up to 16 ASCII characters")
    return text


def _parse_type(text: str) -> str:
    if len(text) > _LONGEST_METER_TYPE:
        raise InputError(f"{quoted(text)} is not a meter type")
    return text


def _is_removal(action: str, remove_all: bool) -> bool:
    row_removes = _ACTION_REMOVES.get(action.lower())
    if row_removes is None:
        raise InputError(f"there is no action {quoted(action)}", suggest(action, ["add", "remove"]))
    if remove_all and action and not row_removes:
        raise InputError("the row says add, and --remove says remove", "leave out one of them")
    return remove_all or row_removes
