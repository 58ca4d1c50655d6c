"""Writing a profile that holds a copy of a meter."""

from collections.abc import Iterable, Mapping
from json import dumps

from emcm.models.profile_form import FORMAT
from emcm.protocols.c1218.services import Code
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.c1219.layout_file import standard_catalog

_BYTES_PER_LINE = 48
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
    """`tables` must have ST0. `refused` gives the code with which the meter refused each of the others."""
    lines = ["# A copy of a meter's tables. Each meter built from it gets its own serial number."]
    lines += [f"format: {FORMAT}", f"max_packet_size: {max_packet_size}", f"max_packets: {max_packets}"]
    lines += [f"layouts: {dumps(names, ensure_ascii=False)}"] if (names := list(layouts)) else []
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
            code = refused[table]
            lines.append(f"    refuse: {Code(code if 0 < code < len(Code) else Code.ERR).name.lower()}")
    return "\n".join(lines) + "\n"
