"""Taking messages that the receiver will never accept out of the outbox, for `fleetctl mdms outbox --drop`.

A message is named by its MessageID. That is never used again, so a command that is run twice can't drop a
second message.
"""

from collections.abc import AsyncIterator, Iterable, Mapping, Sequence

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.kernel.store import Store
from emcm.mdms.outbox import MdmsOutbox, QueuedJson, QueuedMessage
from emcm.mdms.stored import HOLDS, OUTBOX

_PAGE_SIZE = 512


class DroppedJson(QueuedJson):
    """A message that was dropped. This is the only copy that is left of it."""

    dialect: str
    envelope: str


async def drop_while_live(
    store: Store, outboxes: Mapping[str, MdmsOutbox], message_ids: Sequence[str]
) -> list[DroppedJson]:
    """Drop all of these messages, or raise InputError and drop none. The caller waits for the commit."""
    messages = await _find_messages(store, message_ids)
    for message in messages:
        outboxes[message.dialect].drop(message.number)
    return _describe(messages)


async def drop_while_stopped(store: Store, message_ids: Sequence[str]) -> list[DroppedJson]:
    """Do what `drop_while_live` does, in a store on which no fleet runs."""
    messages = await _find_messages(store, message_ids)
    keys = [(message.dialect, message.number) for message in messages]
    await store.prepare([(OUTBOX.delete, keys), (HOLDS.delete, keys)])
    return _describe(messages)


async def _find_messages(store: Store, message_ids: Sequence[str]) -> list[QueuedMessage]:
    """Return the message with each id. Raises InputError if one is not in any outbox."""
    missing = {each.strip().lower() for each in message_ids}
    found = []
    async for message in _every_message(store):
        if message.message_id in missing:
            missing.remove(message.message_id)
            found.append(message)
        if not missing:
            return found
    cause = f"no message in the outbox has the id {', '.join(map(quoted, sorted(missing)))}"
    raise InputError(f"{cause}, so nothing was dropped", "`fleetctl mdms outbox` lists those that are held")


async def _every_message(store: Store) -> AsyncIterator[QueuedMessage]:
    """Yield the messages of both outboxes, with only a page of them in memory."""
    sql = f"{OUTBOX.select} WHERE (dialect, number) > (?, ?) ORDER BY dialect, number LIMIT ?"
    last_key = "", 0
    while rows := await store.read(sql, *last_key, _PAGE_SIZE):
        for row in rows:
            message = QueuedMessage(*row)
            last_key = message.dialect, message.number
            yield message


def _describe(messages: Iterable[QueuedMessage]) -> list[DroppedJson]:
    return [
        {**each.to_json(), "dialect": each.dialect, "envelope": each.envelope.decode()} for each in messages
    ]
