"""Bytes that many hold and that are stored once, in memory and on disk."""

from hashlib import blake2b

from emcm.kernel.store import Journal, Store, Table


class BlobStore:
    """Content by its hash. It stays until its last holder lets go.

    The shelf has a journal of its own, so one holder's power cut takes nothing from the others.
    Let go only once the row that pointed here is gone for good, that is, committed.
    """

    def __init__(self, store: Store, table: Table) -> None:
        self._store, self._table = store, table
        self._journal = Journal(store)
        self._digests: dict[bytes, bytes] = {}
        self._contents: dict[bytes, bytes] = {}
        self._claims: dict[bytes, int] = {}  # how many hold each digest
        self._held_by: dict[int, tuple[bytes, ...]] = {}

    async def load(self) -> None:
        for digest, content in await self._store.read(self._table.select):
            if digest != _digest(content):
                raise self._store.damaged("a stored message does not match its hash")
            self._add(digest, content)

    def hold(self, content: bytes, holder: int) -> bytes:
        """Return the content's key."""
        digest = self._digests.get(content)
        if digest is None:
            digest = _digest(content)
            self._add(digest, content)
            self._journal.put(self._table, (digest, content))
        self._claim(digest, holder)
        return digest

    def fetch(self, digest: bytes, holder: int) -> bytes:
        if digest not in self._contents:
            raise self._store.damaged("a stored message is missing")
        self._claim(digest, holder)
        return self._contents[digest]

    def release(self, digest: bytes, holder: int) -> None:
        held = self._held_by.get(holder, ())
        if digest in held:
            self._held_by[holder] = tuple(each for each in held if each != digest)
            self._drop_claims((digest,))

    def on_boot(self, holder: int) -> None:
        """Release all that a holder had before, except what it fetches again while it boots.

        A power cut may have lost the row that pointed here, or the call that would have released it.
        """
        if held := self._held_by.pop(holder, ()):
            self._store.clock.call_later(0, self._drop_claims, held)

    def sweep(self) -> None:
        """Drop what was loaded and never claimed."""
        for digest in [digest for digest, claims in self._claims.items() if not claims]:
            self._remove(digest)

    def _claim(self, digest: bytes, holder: int) -> None:
        held = self._held_by.get(holder, ())
        if digest not in held:
            self._held_by[holder] = (*held, digest)
            self._claims[digest] += 1

    def _drop_claims(self, digests: tuple[bytes, ...]) -> None:
        for digest in digests:
            self._claims[digest] -= 1
            if not self._claims[digest]:
                self._remove(digest)

    def _add(self, digest: bytes, content: bytes) -> None:
        self._digests[content], self._contents[digest], self._claims[digest] = digest, content, 0

    def _remove(self, digest: bytes) -> None:
        del self._claims[digest], self._digests[self._contents.pop(digest)]
        self._journal.delete(self._table, (digest,))


def _digest(content: bytes) -> bytes:
    return blake2b(content, digest_size=16).digest()
