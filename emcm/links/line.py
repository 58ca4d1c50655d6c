"""What a conversation with a meter needs of the line that it runs on."""

from typing import Protocol

from emcm.kernel.errors import EmcmError, UnreachableError


class LinkError(EmcmError):
    """The conversation with the meter broke down, or never began."""


class PortError(LinkError, UnreachableError):
    """The port can't be opened."""


class Line(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def baud(self) -> int: ...

    @property
    def now_us(self) -> int:
        """Network time, as this conversation has got to it."""

    @property
    def paced(self) -> bool:
        """Whether to settle after each operation, because someone may be watching."""

    async def open(self) -> None:
        """Open at the baud rate that the line was made with."""

    def write(self, data: bytes) -> None: ...

    def ask(self, data: bytes) -> bytes:
        """Write. It may return what `read` would, if that is there at once."""

    async def read(self, until_us: int) -> bytes:
        """Whatever comes next, or nothing once it is `until_us`."""

    async def set_baud(self, baud: int) -> None:
        """Change speed, once all that was written has left."""

    async def settle(self) -> None:
        """Bring the line's time and the fleet's together."""

    def explain_failure(self) -> LinkError | None:
        """Why the meter can't be heard, if the line itself shows a cause, such as a second reader."""

    async def close(self) -> None: ...

    def abandon(self, farewell: bytes) -> None:
        """Close at once. A real meter is sent `farewell` first, which a simulated power cut forbids."""
