"""One readout of a DLMS meter: associate, read the chosen objects, and release whatever happens."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from emcm.g3 import names
from emcm.g3.client_socket import ClientSocket, ConnectionLostError
from emcm.g3.object_results import (
    ObjectResult,
    empty_result,
    failed_result,
    find_listed,
    is_buffer,
    list_objects,
    main_attribute,
    read_result,
)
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
    """What a readout is to read."""

    # With none, it is every object that the meter lists, but for the associations.
    obis_codes: Sequence[bytes]
    # The class of those objects. With none, it is taken from the meter's object list.
    class_id: int | None
    # The attribute to read of each. With none, it is the one that holds the value.
    attribute: int | None
    # Which rows of a profile's buffer to read.
    rows: AccessSelection | None
    # Name the objects, the associations among them, and read none.
    only_list: bool


@dataclass(slots=True)
class DlmsReadout:
    """Reads objects from one meter, and keeps each result as it comes, in case the readout is cut short.

    `results` is in the order of `chosen`. `warnings` are about the readout as a whole.
    """

    socket: ClientSocket
    client: DlmsClient
    wanted: ReadoutRequest
    chosen: list[Attribute] = field(default_factory=list)
    results: list[ObjectResult] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    async def run(self) -> None:
        """Associate, choose the objects, read them and release.

        A failure to associate or to choose raises its error. After that, a failure is put in the results.
        """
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
        unread = self.chosen[len(self.results) :]
        self.results += [failed_result(each, f"not read: {cause}") for each in unread]

    async def _choose(self) -> list[Attribute]:
        """Return the attributes to read. The meter's object list is read, unless the request needs none."""
        wanted = self.wanted
        if wanted.class_id is not None and not wanted.only_list:
            chosen = [main_attribute(wanted.class_id, obis) for obis in wanted.obis_codes]
        else:
            listed = await self.socket.run(list_objects(self.client))
            chosen = [find_listed(listed, obis) for obis in wanted.obis_codes]
            if not chosen:
                chosen = [each for each in listed if wanted.only_list or each.class_id != names.ASSOCIATION]
        if not chosen:
            raise DlmsError("the meter lists no object to read", "try another --client or --server")
        if wanted.attribute is not None:
            chosen = [each._replace(number=wanted.attribute) for each in chosen]
        if wanted.rows is not None and not any(map(is_buffer, chosen)):
            self.warnings.append("no profile's buffer is read, so the choice of rows does nothing")
        return chosen

    async def _read_chosen(self) -> None:
        """Read each chosen attribute. Give up if the connection is lost, or the meter stays silent."""
        if self.wanted.only_list:
            self.results = list(map(empty_result, self.chosen))
            return
        silences = 0
        for attribute in self.chosen:
            try:
                result = await self.socket.run(read_result(self.client, attribute, self.wanted.rows))
                silences = 0
            except ConnectionLostError as error:
                self.give_up(error.cause)
                return
            except DlmsError as error:
                result = failed_result(attribute, error.cause)
                silences = silences + 1 if isinstance(error, DlmsTimeoutError) else 0
            self.results.append(result)
            if silences == _MOST_SILENCES_IN_A_ROW:
                self.give_up("the meter has stopped answering")
                return

    async def _release(self) -> None:
        """Release the association, if there may be one. A failure gives at most a warning."""
        if not self.client.may_be_associated:
            return
        try:
            await self.socket.run(self.client.release())
        except DlmsTimeoutError:
            self.warnings.append("the release was not answered, so the meter may still hold the association")
        except EmcmError:
            # Some meters hang up in place of an answer, which ends the association too.
            return
