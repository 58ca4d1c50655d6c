"""Which bytes of a conversation may be shown. Whatever is not known to be harmless is hidden.

A table or a request is *plain* if it can hold no password or key.
"""

from emcm.protocols.c1218 import services

# The decade of the security tables, which hold passwords and keys.
_SECURITY_TABLES = range(40, 50)
# Those of them that hold the passwords and keys themselves. The others say who may do what.
_SECRET_TABLES = (42, 45, 46, 47)
# ST7 and ST8 start with the procedure and a sequence number, and ST8 adds the result. What follows may be
# a password, and one procedure can't be told from another without the meter's byte order.
_PROCEDURE_HEADS = {7: 3, 8: 4}
# The bits above are flags, as for a pending table.
_ID_MASK = 0xFFF

_MOST_QUOTED = 64
# Of the plain replies that are not to a read or an identify. Those to negotiate and timing setup have this.
_LONGEST_PLAIN_REPLY = 5

# The other plain requests, each with the only size that it can have.
_PLAIN_SIZES = {
    **dict.fromkeys((services.IDENTIFY, services.TERMINATE, services.DISCONNECT, services.LOGOFF), 1),
    **{services.NEGOTIATE + n: 4 + n for n in range(services.MOST_BAUD_CODES + 1)},
    services.LOGON: 3 + services.USER_SIZE,
    services.WAIT: 2,
    services.TIMING_SETUP: 5,
}


def is_plain_table(table: int) -> bool:
    """Return whether a table can hold no secret: it is not of the security decade, ST7 or ST8."""
    table &= _ID_MASK
    return table not in _SECURITY_TABLES and table not in _PROCEDURE_HEADS


def holds_secrets(table: int) -> bool:
    """Return whether a table is of passwords or keys, and so is hidden even from a user who names it."""
    return table & _ID_MASK in _SECRET_TABLES


def quote(table: int | None, data: bytes) -> str:
    """Show a table's first bytes for an error, unless they may be secret. None is an unknown table."""
    if table is None or not is_plain_table(table):
        return "its bytes are not shown, as they may hold a secret"
    return data[:_MOST_QUOTED].hex(" ")


def is_plain(request: bytes) -> bool:
    """Return whether its first bytes make it certain that neither a request nor its reply has a secret."""
    if access := services.table_access(request):
        return is_plain_table(access.table)
    return bool(request) and _PLAIN_SIZES.get(request[0]) == len(request)


def shown_of_request(request: bytes) -> int | None:
    """Return how many of a request's first bytes may be shown, or None for all, in all its packets."""
    if is_plain(request):
        return None
    access = services.table_access(request)
    if access is None:
        return 1
    return access.head_size + (_shown_of_data(access) if access.is_write else 0)


def shown_of_reply(request: bytes, reply: bytes) -> int | None:
    """Return how many of the first bytes of the reply to `request` may be shown, or None for all."""
    if reply[:1] != services.OK:
        return 1
    access = services.table_access(request)
    if access is not None and not access.is_write:
        if is_plain(request):
            return None
        code_and_count = services.READ_OVERHEAD - 1
        return code_and_count + _shown_of_data(access)
    if not is_plain(request) or looks_like_table_data(reply):
        return 1
    if request[0] == services.IDENTIFY and services.is_whole_identify_reply(reply):
        has_ticket = bool(services.parse_identify_reply(reply).ticket)
        return services.IDENTIFY_HEAD_SIZE if has_ticket else len(reply)
    return len(reply) if len(reply) <= _LONGEST_PLAIN_REPLY else 1


def looks_like_table_data(reply: bytes) -> bool:
    """Return whether a reply has the form of a read's. It may then be a late one, of any table."""
    try:
        # One byte of zero is left out, as that is also how version 1.0 of C12.18 identifies itself.
        return any(services.table_data(reply))
    except services.MalformedError:
        return False


def _shown_of_data(access: services.TableAccess) -> int:
    """Return how much may be shown of the data of a table that is not plain: the head of ST7 or ST8."""
    return 0 if access.offset or access.indices else _PROCEDURE_HEADS.get(access.table & _ID_MASK, 0)
