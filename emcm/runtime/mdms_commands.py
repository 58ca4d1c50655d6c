"""The calls of the control socket on the MDMS's outbox, and dropping from the outbox of a stopped fleet.

Most fleets serve no MDMS, so each function imports what it needs of `emcm.mdms`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from emcm.fleet import state as states
from emcm.kernel import event_loop
from emcm.kernel.errors import InputError

if TYPE_CHECKING:
    from emcm.mdms.dropping import DroppedJson
    from emcm.mdms.replay import ReplayCounts
    from emcm.protocols.pb import control_pb2 as control
    from emcm.runtime.commands import CallContext


async def replay_to_mdms(context: "CallContext", call: "control.MdmsReplay") -> "ReplayCounts":
    """Put stored readings and events in the outbox again."""
    if context.mdms is None:
        raise InputError("this fleet serves no MDMS", "add the key `mdms` to its file, and restart it")
    from emcm.mdms.replay import replay

    return await replay(context.mdms.dispatcher, frozenset(call.endpoints) or None, call.since_us)


async def drop_messages(context: "CallContext", call: "control.MdmsDrop") -> "list[DroppedJson]":
    """Take messages out of a live fleet's outbox, and log each."""
    from emcm.mdms.dropping import drop_while_live
    from emcm.mdms.outbox import DIALECTS, MdmsOutbox

    fleet = context.fleet
    if context.mdms is not None:
        outboxes = context.mdms.outboxes
    else:
        # The messages are from a run whose fleet file had the key `mdms`.
        outboxes = {dialect: MdmsOutbox(fleet.store, dialect) for dialect in DIALECTS}
        for outbox in outboxes.values():
            await outbox.restore()
    dropped = await drop_while_live(fleet.store, outboxes, call.ids)
    await fleet.committed()
    for each in dropped:
        fleet.log.warning("a message was dropped from the outbox", id=each["id"], message=each["message"])
    return dropped


def drop_messages_of_stopped_fleet(state: Path, message_ids: Sequence[str]) -> "list[DroppedJson]":
    """Take messages out of the outbox in a state on which no fleet runs. Call it outside any event loop."""
    from emcm.mdms.dropping import drop_while_stopped

    async def open_and_drop() -> "list[DroppedJson]":
        async with states.opened(state) as store:
            await states.check_not_a_shard(store, state)
            return await drop_while_stopped(store, message_ids)

    with states.claimed(state):
        return event_loop.run(open_and_drop())
