"""COSEM values as JSON and people want them."""

import math
from contextlib import suppress
from typing import Any

from emcm.protocols.dlms.data import Data, Type
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.times import decode_time

# An octet string has no type of its own. With a year in this range, it is taken for a date-time.
_YEARS = range(1970, 2200)


def plain(data: Data) -> Any:
    """Lists, numbers and text. A date-time is ISO 8601, and other bytes are hex."""
    type_, value = data
    if type_ in (Type.ARRAY, Type.STRUCTURE):
        return [plain(item) for item in value]
    if type_ in (Type.VISIBLE_STRING, Type.UTF8_STRING):
        return value.decode(errors="replace")
    if isinstance(value, bytes):
        with suppress(DlmsError):
            if (moment := decode_time(value)).year in _YEARS:
                return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds")
        return value.hex()
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
