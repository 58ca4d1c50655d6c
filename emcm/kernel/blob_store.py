"""Large content that many endpoints hold, such as a program, stored once in memory and on disk."""

from hashlib import blake2b

from emcm.kernel.store import Journal, Store, Table


class BlobStore:
    """Keeps content under its hash, until the last of its holders has released it.

    A holder is any number, such as an endpoint's id. The blob store has a journal of its own, so one holder's
    power cut takes nothing from the others. A holder may release content only once the removal of its own
    row, which pointed here, is committed.
    """

    def __init__(self, store: Store, table: Table) -> None:
        self._store = store
        self._table = table
        self._journal = Journal(store)
        self._digests: dict[bytes, bytes] = {}
        self._contents: dict[bytes, bytes] = {}
        self._claims: dict[bytes, int] = {}  # how many hold each digest
        self._held_by: dict[int, tuple[bytes, ...]] = {}

    async def load(self) -> None:
        """Read all stored content. Raises StorageError if any does not match its hash."""
        for digest, content in await self._store.read(self._table.select):
            if digest != _digest(content):
                raise self._store.damaged("a stored message does not match its hash")
            self._add(digest, content)

    def hold(self, content: bytes, holder: int) -> bytes:
        """Store `content` for `holder`, unless it is there already, and return its key."""
        digest = self._digests.get(content)
        if digest is None:
            digest = _digest(content)
            self._add(digest, content)
            self._journal.put(self._table, (digest, content))
        self._claim(digest, holder)
        return digest

    def fetch(self, digest: bytes, holder: int) -> bytes:
        """Return the content with that key, and count `holder` among its holders."""
        if digest not in self._contents:
            raise self._store.damaged("a stored message is missing")
        self._claim(digest, holder)
        return self._contents[digest]

    def release(self, digest: bytes, holder: int) -> None:
        """Take `holder` off the content, which is deleted if it was the last."""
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
        self._digests[content] = digest
        self._contents[digest] = content
        self._claims[digest] = 0

    def _remove(self, digest: bytes) -> None:
        content = self._contents.pop(digest)
        del self._digests[content]
        del self._claims[digest]
        self._journal.delete(self._table, (digest,))


def _digest(content: bytes) -> bytes:
    return blake2b(content, digest_size=16).digest()
