"""How the controller and a shard notice that one of them has gone back in time.

A state that is restored from an older copy would use message numbers a second time, and send waves
that have run already. So each batch of frames carries a stamp: the sender's session, and a count.
The sender commits the stamp before the batch leaves, and the receiver stores the latest that it heard.

When the two meet, each is shown the stamp that was last heard from it. A state that does not hold that
stamp has lost work that the other end has seen. A killed process always holds it, as it was committed.
"""

from collections.abc import Mapping

from emcm.fleet.ties import delete_tie, save_tie
from emcm.kernel.store import Journal
from emcm.protocols.pb import backhaul_pb2 as pb

# Only a session in which the two ends met, and a batch was sent, takes a place.
_SESSIONS_KEPT = 100


class PeerHistory:
    """The stamps that this state has sent to one other, and the latest that it has heard from it."""

    def __init__(self, journal: Journal, ties: Mapping[str, str], other: str, session: str) -> None:
        """`other` names the other end in the stored `ties`. `session` is this process's."""
        self._journal = journal
        self._session = session
        self._sent_prefix = f"sent to {other} in "
        self._heard_name = f"heard from {other}"
        # The last count of each session. Counts go on rising from one session to the next.
        self._sent = {
            name.removeprefix(self._sent_prefix): int(count)
            for name, count in ties.items()
            if name.startswith(self._sent_prefix)
        }
        self._count = max(self._sent.values(), default=0)
        self.heard = pb.Stamp()
        if self._heard_name in ties:
            heard_session, heard_count = ties[self._heard_name].split()
            self.heard = pb.Stamp(session=heard_session, count=int(heard_count))

    async def next_stamp(self) -> pb.Stamp:
        """Return the stamp for a batch, once the stamp is on disk."""
        self._count += 1
        stamp = pb.Stamp(session=self._session, count=self._count)
        self._sent[self._session] = stamp.count
        save_tie(self._journal, self._sent_prefix + self._session, str(stamp.count))
        if len(self._sent) > _SESSIONS_KEPT:
            oldest = min(self._sent, key=self._sent.__getitem__)
            del self._sent[oldest]
            delete_tie(self._journal, self._sent_prefix + oldest)
        await self._journal.committed()
        return stamp

    def has_sent(self, stamp: pb.Stamp) -> bool:
        """Whether this state knows of sending `stamp`. The empty stamp, for nothing heard, passes."""
        return stamp.count <= self._sent.get(stamp.session, 0)

    def record_received(self, stamp: pb.Stamp) -> None:
        """Store a batch's stamp. Call this first, so that no effect of the batch is committed before it."""
        if stamp.count > self.heard.count:
            self.heard = pb.Stamp(session=stamp.session, count=stamp.count)
            save_tie(self._journal, self._heard_name, f"{stamp.session} {stamp.count}")
