"""`fleetctl fault history`. It prints as it reads, because a history may be longer than memory."""

import json
import sys
from collections.abc import AsyncIterator
from pathlib import Path

from emcm.cli.output import json_has_begun, note, say
from emcm.controller.insight.scope import QueryScope
from emcm.controller.inventory.snapshot import read_snapshot
from emcm.fleet.faults.listing import StrikeJson, explain_deletions, list_strikes
from emcm.kernel import event_loop
from emcm.runtime.state_queries import fault_snapshot

_ROW = "{:25}  {:25}  {:10}  {:19}  {:14}  {}"


def show_history(state: Path, to: str, since: str | None, until: str | None, as_json: bool) -> None:
    """Print the faults that have struck a running or a stopped fleet."""

    async def read_and_print() -> None:
        async with fault_snapshot(state) as store:
            scope = QueryScope.from_flags(await read_snapshot(store), to, since, until)
            print_strikes = _print_json if as_json else _print_table
            await print_strikes(list_strikes(store, scope))
            if warning := await explain_deletions(store, scope):
                note(warning)

    event_loop.run(read_and_print())


async def _print_json(strikes: AsyncIterator[StrikeJson]) -> None:
    json_has_begun.set()
    sys.stdout.write("[")
    separator = ""
    async for strike in strikes:
        sys.stdout.write(separator + json.dumps(strike))
        separator = ",\n"
    print("]", flush=True)


async def _print_table(strikes: AsyncIterator[StrikeJson]) -> None:
    is_empty = True
    async for strike in strikes:
        if is_empty:
            say(_ROW.format("start", "end", "endpoint", "fault", "size", "").rstrip())
            is_empty = False
        size = f"{strike['size']:.12g} {strike['unit']}" if "size" in strike else ""
        end = strike.get("end", "when healed")
        remark = "ongoing" if strike["ongoing"] else ""
        cells = strike["start"], end, strike.get("endpoint", "all"), strike["fault"], size, remark
        say(_ROW.format(*cells).rstrip())
    if is_empty:
        say("There are no such faults.")
