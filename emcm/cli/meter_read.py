"""`fleetctl meter read`."""

import asyncio
from typing import Annotated

from typer import Argument, Option

from emcm.cli.connection import Connection, with_connection
from emcm.cli.options import Json, parsed
from emcm.cli.output import hex_dump, say, say_json
from emcm.kernel.values import parse_int
from emcm.protocols.c1219.ids import parse_table, table_name


@with_connection
def read(
    connection: Connection,
    table: Annotated[str, Argument(metavar="TABLE", help="Like ST1 or MT67.")],
    offset: Annotated[str | None, Option(metavar="N", help="The first byte to read.")] = None,
    length: Annotated[
        str | None, Option(metavar="N", help="How many bytes. By default, all the rest.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Read a table, or a part of one."""
    from emcm.access.session import Session
    from emcm.access.tables import Tables

    number = parse_table(table)
    start = parsed("--offset", lambda text: parse_int(text, high=0xFF_FFFF), offset)
    count = parsed("--length", parse_int, length) or 0

    async def converse() -> bytes:
        async with Session(connection.line(), connection.settings()) as session:
            return await Tables(session).read(number, start, count)

    data = asyncio.run(converse())
    if as_json:
        say_json({"table": table_name(number), "hex": data.hex(), "fields": {}})
    else:
        say(f"{table_name(number)}, {len(data):,} bytes\n{hex_dump(data, start or 0)}")
