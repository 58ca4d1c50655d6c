"""Writing a profile that holds a copy of a meter."""

from collections.abc import Iterable, Mapping
from json import dumps

from emcm.formats.values import storable
from emcm.kernel.errors import InputError
from emcm.models.profile_form import FORMAT, REFUSALS
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.c1219.layout_file import standard_catalog

_BYTES_PER_LINE = 48
_REFUSAL_NAMES = {code: name for name, code in REFUSALS.items()}
# The clock runs on, and ST7 may hold the password that was last given to SP18.
_NEVER_COPIED = (ids.CLOCK, ids.PROCEDURE, *ids.SECURITY_TABLES)


def clone_text(
    tables: Mapping[int, bytes],
    refused: Mapping[int, int],
    *,
    max_packet_size: int = 512,
    max_packets: int = 8,
    layouts: Iterable[str] = (),
) -> str:
    """Return the YAML of a profile with these tables.

    `tables` must have ST0. `refused` gives the code with which the meter refused each of the others.
    """
    lines = ["# A copy of a meter's tables. Each meter built from it gets its own serial number."]
    lines += [f"format: {FORMAT}", f"max_packet_size: {max_packet_size}", f"max_packets: {max_packets}"]
    if names := list(layouts):
        listed = dumps(names, ensure_ascii=False)
        if storable(listed) != listed:
            raise InputError("a profile can't name a layout file whose path is not UTF-8", "rename the file")
        lines.append(f"layouts: {listed}")
    lines.append("tables:")
    for table in sorted({*tables, *refused}.difference(_NEVER_COPIED)):
        declared = standard_catalog().tables.get(table)
        lines.append(f"  {table_name(table)}:" + (f"  # {declared.title}" if declared else ""))
        if data := tables.get(table):
            lines.append("    hex: |")
            lines += [
                f"      {data[at : at + _BYTES_PER_LINE].hex()}"
                for at in range(0, len(data), _BYTES_PER_LINE)
            ]
        elif table in tables:
            lines.append('    hex: ""')
        else:
            lines.append(f"    refuse: {_REFUSAL_NAMES.get(refused[table], 'err')}")
    return "\n".join(lines) + "\n"
