"""Marriage files and group files. Whatever can be checked without the fleet is checked here."""

import re
from pathlib import Path

from emcm.formats.spreadsheet import Column, read_sheet
from emcm.formats.spreadsheet_damage import refuse_rounded
from emcm.formats.values import parse_endpoint, quoted, storable
from emcm.kernel.errors import InputError, suggest
from emcm.kernel.notation import format_endpoint
from emcm.protocols.pb import operate_pb2 as pb

MOST_ROWS = 1_000_000

_ENDPOINT = Column("endpoint", "endpoint_id endpoints id device device_id mrid", required=True)
_SERIAL_ALIASES = "serial serial_number serial_no meter meter_number meter_no meter_serial_number"
_TYPE, _ACTION = Column("meter_type", "type profile model meter_model"), Column("action", "operation")
_REMOVES = {"": False, "add": False, "remove": True, "delete": True}
_PLAIN_ID = re.compile(r"0x[0-9a-f]{1,8}", re.ASCII)
# It has to fit ST1.
_SERIAL = re.compile(r"[ -~]{0,16}")


def read_marriages(path: Path, *, remove: bool = False, skipped: list[int] | None = None) -> pb.Marriages:
    """With `remove`, every row is a removal. The lines of comments and titles go into `skipped`."""
    serials_column = Column("meter_serial", _SERIAL_ALIASES, required=not remove, is_free_text=True)
    columns = _ENDPOINT, serials_column, _TYPE, _ACTION
    rows: dict[int, tuple[int, str, str, bool]] = {}
    for line, (id_, serial, meter_type, action) in read_sheet(path, columns, bare=4, skipped=skipped):
        try:
            address = _parse_id(id_, len(rows))
            row = line, _parse_serial(serial), _parse_type(meter_type), _is_removal(action, remove)
            if (earlier := rows.setdefault(address, row))[1:] != row[1:]:
                raise InputError(
                    f"{format_endpoint(address)} is also on line {earlier[0]}", "keep one of them"
                )
        except InputError as error:
            raise error.at(str(path), line) from None
    if not rows:
        raise InputError("lists no endpoints", "add a row for each", file=str(path))
    lines, serials, types, removals = zip(*rows.values(), strict=True)
    sheet = pb.Sheet(file=storable(str(path)), lines=lines, endpoints=rows)
    return pb.Marriages(sheet=sheet, serials=serials, types=types, removals=removals)


def read_members(path: Path, skipped: list[int] | None = None) -> pb.Sheet:
    lines: dict[int, int] = {}
    for line, (id_,) in read_sheet(path, [_ENDPOINT], bare=1, skipped=skipped):
        try:
            lines.setdefault(_parse_id(id_, len(lines)), line)
        except InputError as error:
            raise error.at(str(path), line) from None
    if not lines:
        raise InputError("lists no endpoints", "add an id on each line", file=str(path))
    return pb.Sheet(file=storable(str(path)), lines=lines.values(), endpoints=lines)


def _parse_id(text: str, count: int) -> int:
    if count >= MOST_ROWS:
        raise InputError(f"the file has more than {MOST_ROWS:,} endpoints", "split it")
    if _PLAIN_ID.fullmatch(text):
        return int(text, 16)
    if not text:
        raise InputError("the row has no endpoint", "fill it in, or remove the row")
    # A numeric column that has gaps comes out of some tools with a decimal place. `.000` may be thousands.
    return parse_endpoint(re.sub(r"(?<=\d)[.,]00?$", "", refuse_rounded(text)))


def _parse_serial(text: str) -> str:
    if not _SERIAL.fullmatch(refuse_rounded(text)):
        raise InputError(f"{quoted(text)} can't be a serial number", "use up to 16 ASCII characters")
    return text


def _parse_type(text: str) -> str:
    if len(text) > 1000:
        raise InputError(f"{quoted(text)} is not a meter type")
    return text


def _is_removal(action: str, remove: bool) -> bool:
    if (found := _REMOVES.get(action.lower())) is None:
        raise InputError(f"there is no action {quoted(action)}", suggest(action, ["add", "remove"]))
    if remove and action and not found:
        raise InputError("the row says add, and --remove says remove", "leave out one of them")
    return remove or found
