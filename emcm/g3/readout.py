"""One visit to a DLMS meter: associate, read the chosen objects, and release whatever happens."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from emcm.g3 import names, reading
from emcm.g3.client_socket import ClientSocket, ConnectionLostError
from emcm.g3.reading import Entry
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import EmcmError
from emcm.protocols.dlms.client import DlmsClient, DlmsTimeoutError
from emcm.protocols.dlms.get import AccessSelection, Attribute
from emcm.protocols.dlms.reader import DlmsError

_MOST_SILENCES_IN_A_ROW = 3
# After a failure or an interruption, the release is waited for no longer than this.
_HASTY_RELEASE_US = 2 * SECOND


@dataclass(frozen=True, slots=True)
class ReadoutRequest:
    """What to read. With no OBIS codes, it is every object that the meter lists."""

    obis_codes: Sequence[bytes]
    class_id: int | None
    attribute: int | None
    rows: AccessSelection | None
    only_list: bool


@dataclass(slots=True)
class DlmsReadout:
    """It keeps what has been read, so that a visit that is cut short still has its results."""

    socket: ClientSocket
    client: DlmsClient
    wanted: ReadoutRequest
    chosen: list[Attribute] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    async def run(self) -> None:
        """Raises an error only if it gets no further than choosing the objects."""
        try:
            await self.socket.run(self.client.associate())
            self.chosen = await self._choose()
            await self._read_chosen()
        except BaseException:
            self.socket.timeout_us = min(self.socket.timeout_us, _HASTY_RELEASE_US)
            raise
        finally:
            await self._release()

    def give_up(self, cause: str) -> None:
        """Give an error to each chosen object that has not been read."""
        unread = self.chosen[len(self.entries) :]
        self.entries += [reading.heading(each) | {"error": f"not read: {cause}"} for each in unread]

    async def _choose(self) -> list[Attribute]:
        wanted = self.wanted
        if wanted.class_id is not None and not wanted.only_list:
            chosen = [reading.main_attribute(wanted.class_id, obis) for obis in wanted.obis_codes]
        else:
            listed = await self.socket.run(reading.list_objects(self.client))
            chosen = [reading.find(listed, obis) for obis in wanted.obis_codes]
            if not chosen:
                chosen = [each for each in listed if wanted.only_list or each.class_id != names.ASSOCIATION]
        if not chosen:
            raise DlmsError("the meter lists no object to read", "try another --client or --server")
        if wanted.attribute is not None:
            chosen = [each._replace(number=wanted.attribute) for each in chosen]
        if wanted.rows is not None and not any(map(reading.is_buffer, chosen)):
            self.warnings.append("no profile's buffer is read, so the choice of rows does nothing")
        return chosen

    async def _read_chosen(self) -> None:
        if self.wanted.only_list:
            self.entries = list(map(reading.heading, self.chosen))
            return
        silences = 0
        for attribute in self.chosen:
            try:
                entry = await self.socket.run(reading.read_entry(self.client, attribute, self.wanted.rows))
                silences = 0
            except ConnectionLostError as error:
                self.give_up(error.cause)
                return
            except DlmsError as error:
                entry = reading.heading(attribute) | {"error": error.cause}
                silences = silences + 1 if isinstance(error, DlmsTimeoutError) else 0
            self.entries.append(entry)
            if silences == _MOST_SILENCES_IN_A_ROW:
                self.give_up("the meter has stopped answering")
                return

    async def _release(self) -> None:
        if not self.client.may_be_associated:
            return
        try:
            await self.socket.run(self.client.release())
        except DlmsTimeoutError:
            self.warnings.append("the release was not answered, so the meter may still hold the association")
        except EmcmError:
            # Some meters hang up in place of an answer, which ends the association too.
            return
