"""Finding where a table ends, on a meter that refuses a read which runs past the end.

The standard has a meter cut such a read short. Some refuse it with `iar` or `onp` instead, so a refusal does
not say that nothing is left. The table ends only where the meter refuses even a single byte.
"""

from collections.abc import Awaitable, Callable

from emcm.client.errors import RefusedError
from emcm.protocols.c1218.services import MAX_OFFSET, ResponseCode

# Reads `count` bytes at `offset` in one exchange. A count of 0 is all that follow.
ReadOnce = Callable[[int, int], Awaitable[bytes]]

_MAYBE_PAST_THE_END = (ResponseCode.IAR, ResponseCode.ONP)


async def read_in_smaller_parts(
    read: ReadOnce, offset: int, count: int, refusal: RefusedError, *, continuing: bool
) -> bytes:
    """Return the `count` bytes at `offset` that were refused as a whole, or fewer if the table ends there.

    `continuing` says that the byte before `offset` has been read, so that the table may end at `offset`.
    Raises `RefusedError` if the refusal has any other reason.
    """
    if refusal.code not in _MAYBE_PAST_THE_END or (count == 1 and not continuing):
        raise refusal
    data = b""
    # One byte goes first, so that a table that is absent or has ended costs one read.
    size = 1
    size_limit = count // 2
    while len(data) < count:
        try:
            part = await read(offset + len(data), size)
        except RefusedError as smaller_refusal:
            is_in_table = continuing or bool(data)
            if smaller_refusal.code not in _MAYBE_PAST_THE_END or not is_in_table:
                raise
            if size == 1:
                await _confirm_end(read, offset + len(data), offset + count, smaller_refusal)
                break
            size_limit = size // 2
        else:
            data += part
            if len(part) < size:
                break
        size = min(size_limit, count - len(data))
    return data


async def _confirm_end(read: ReadOnce, end: int, beyond: int, refusal: RefusedError) -> None:
    """Raise `refusal`, which the byte at `end` got, if the table may go on after all."""
    # `onp` has other meanings, so "all that follow" from the last byte on must be that byte alone.
    if refusal.code == ResponseCode.ONP and len(await read(end - 1, 0)) != 1:
        raise refusal
    # A meter that gives a later byte has only withheld a part of the table.
    try:
        has_later_byte = beyond <= MAX_OFFSET and bool(await read(beyond, 1))
    except RefusedError as later_refusal:
        if later_refusal.code not in _MAYBE_PAST_THE_END:
            raise
        has_later_byte = False
    if has_later_byte:
        raise refusal
