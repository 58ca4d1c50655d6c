"""`guard: true`: compatibility reads that stop a program on a meter whose layout is not its profile's."""

from collections.abc import Iterable

from emcm.program.history import MODEL_END
from emcm.program.named_fields import NamedField
from emcm.program.source.yaml_steps import Require
from emcm.protocols.c1219.config import BY_OFFSET, MANUFACTURER_ID
from emcm.protocols.c1219.dependencies import Byte, bytes_deciding_field, bytes_deciding_parameters, runs_of
from emcm.protocols.c1219.ids import MANUFACTURER
from emcm.protocols.c1219.layouts import Layouts


def guard_steps(fields: Iterable[NamedField], layouts: Layouts) -> list[Require]:
    """Return a `require` for each run of the bytes that the fields' places were worked out from."""
    deciding = bytes_deciding(fields, layouts)
    takes_offsets = layouts.config.access & BY_OFFSET
    if not takes_offsets:
        # Its tables can be read only from their start.
        deciding = {(table, earlier) for table, offset in deciding for earlier in range(offset + 1)}
    return [
        Require.model_construct(
            table=table, offset=start if takes_offsets else None, hex=layouts.tables[table][start:end]
        )
        for table, start, end in runs_of(deciding)
    ]


def bytes_deciding(fields: Iterable[NamedField], layouts: Layouts) -> set[Byte]:
    """Return the bytes that the fields' places were worked out from."""
    deciding: set[Byte] = set()
    for field in fields:
        if field.is_parameter:
            deciding |= bytes_deciding_parameters(layouts, field.number)
        else:
            deciding |= bytes_deciding_field(layouts, field.number, field.locate(layouts))
        if field.number & MANUFACTURER:
            # What a manufacturer's table holds depends on the model.
            deciding |= {(MANUFACTURER_ID, offset) for offset in range(MODEL_END)}
    return deciding
