"""What a conversation with a meter needs of the line that it runs on."""

from typing import Protocol

from emcm.kernel.errors import EmcmError, UnreachableError


class LinkError(EmcmError):
    """The conversation with the meter broke down, or never began."""


class PortError(LinkError, UnreachableError):
    """The port can't be opened."""


class PortInUseError(PortError):
    """A serial server has, or may have, given the port to another connection."""


class Line(Protocol):
    """A two-way byte stream to a meter, real or in memory, with its own idea of the time."""

    @property
    def name(self) -> str:
        """The address of the line, as errors show it."""

    @property
    def baud(self) -> int: ...

    @property
    def now_us(self) -> int:
        """The fleet time that this conversation has got to. In memory, it runs ahead until `settle`."""

    @property
    def paced(self) -> bool:
        """Whether to settle after each operation, because the fleet is live and someone may be watching."""

    @property
    def answers_at_once(self) -> bool:
        """Whether `ask` returns the answer of a meter that is well."""

    async def open(self) -> None:
        """Open at the baud rate that the line was made with. Raises PortError."""

    def write(self, data: bytes) -> None:
        """Send bytes, without waiting for them to leave."""

    def ask(self, data: bytes) -> bytes:
        """Write, and return the answer if it is there at once. If this returns nothing, call `read`."""

    async def read(self, until_us: int) -> bytes:
        """Return whatever comes next, or nothing once it is `until_us`. Raises LinkError if it has gone."""

    async def set_baud(self, baud: int) -> None:
        """Change speed, once all that was written has left."""

    async def settle(self) -> None:
        """Bring the line's time and the fleet's together."""

    def explain_failure(self) -> LinkError | None:
        """Return why the meter does not answer, if the line shows a cause, such as a second reader."""

    async def close(self) -> None:
        """Close, once all that was written has left."""

    def abandon(self, farewell: bytes) -> None:
        """Close at once. A real meter is sent `farewell` first, which a simulated power cut forbids."""
