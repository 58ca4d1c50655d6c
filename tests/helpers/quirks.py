"""Ways for an emulated meter to depart from the standard.

A quirk is a function `(request, honest)` that gives the reply; `honest(request)` is what the meter would say.
"""

from emcm.protocols.c1218 import services
from emcm.protocols.c1219.ids import PENDING
from tests.helpers.emulated_meter import MT200


def holding(tables):
    """A quirk: the meter serves these bytes, or this code, in place of its own tables."""

    def quirk(request, honest):
        access = services.table_access(request)
        if access is None or access.is_write or access.table not in tables:
            return honest(request)
        if isinstance(data := tables[access.table], services.ResponseCode):
            return bytes((data,))
        return services.read_reply(data[access.offset or 0 :][: access.count or 2000])

    return quirk


def answering(service, *replies):
    """A quirk: these replies to the first requests for a service, then honest ones."""
    left = list(replies)
    return lambda request, honest: left.pop(0) if request[0] == service and left else honest(request)


def strict(code):
    """A quirk: `code` to a full read of MT200, and to any read of it that can't be given in full."""

    def quirk(request, honest):
        reply, access = honest(request), services.table_access(request)
        if access is None or access.is_write or access.table & ~PENDING != MT200:
            return reply
        is_short = reply[0] or len(services.table_data(reply)) < access.count
        return bytes((code,)) if access.offset is None or is_short else reply

    return quirk


SMALL = "max_packet_size: 64\nmax_packets: 1\n"


CONTENT = bytes(range(208))


SMALL_TABLE = SMALL + f"tables: {{MT200: {{hex: {CONTENT.hex()}, writable: true}}}}"


def full_reads(reply):
    """A quirk: `reply`, itself a quirk, answers full reads of MT200."""
    return lambda request, honest: (
        reply(request, honest) if request[:3] == services.read(MT200) else honest(request)
    )


def cut(request, honest):
    """A quirk: only the first 52 bytes of MT200, with no sign that there are more."""
    return honest(services.read_offset(MT200, 0, 52))


def padding(request, honest):
    """A quirk: a read past the end of a table is filled up with 0xFF."""
    reply = honest(request)
    if request[0] != services.READ_OFFSET:
        return reply
    return services.read_reply(reply[3:-1].ljust(services.parse_read(request)[2], b"\xff"))
