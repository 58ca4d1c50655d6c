"""Serial ports and ptys. This is the only module that knows pyserial."""

import asyncio
import errno
import os
import termios
import tty
from contextlib import suppress
from typing import Any

import serial
import serial_asyncio

from emcm.links.line import PortError
from emcm.links.wire import WireLine

_FIXES = {
    errno.ENOENT: "check the path, and that the probe is plugged in",
    errno.EACCES: "join the group that owns it, often dialout",
    errno.EAGAIN: "close the other program that is using it",
    errno.EBUSY: "close the other program that is using it",
}


class _Port(serial.Serial):
    """pyserial's own reads and writes use select(), which fails on descriptors above 1023."""

    def read(self, size: int = 1) -> bytes:
        try:
            data = os.read(self.fileno(), size)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise serial.SerialException(str(error)) from error
        if not data:
            raise serial.SerialException("the device has gone")
        return data

    def write(self, data: Any) -> int:
        try:
            return os.write(self.fileno(), data)
        except BlockingIOError:
            raise
        except OSError:
            # The next read reports the loss. Raised here, it would be logged as a traceback.
            return len(data)

    def flush(self) -> None:
        """Draining would block the event loop, and closing the descriptor drains anyway."""


class SerialLine(WireLine):
    def __init__(self, device: str, baud: int, rts: bool = True, dtr: bool = False) -> None:
        super().__init__(device, baud)
        self._levels = {"rts": rts, "dtr": dtr}

    async def _connect(self) -> None:
        port = _Port(baudrate=self.baud, timeout=0, write_timeout=0, exclusive=True)
        port.port = self.name
        # Set before opening, so that a probe's power never glitches. pyserial lets it fail on a pty.
        port.rts, port.dtr = self._levels["rts"], self._levels["dtr"]
        try:
            port.open()
            await serial_asyncio.connection_for_serial(asyncio.get_running_loop(), lambda: self, port)
        except (OSError, ValueError, termios.error) as error:
            port.close()
            number = getattr(error, "errno", None)
            cause = "it is in use" if number == errno.EAGAIN else os.strerror(number) if number else error
            fix = _FIXES.get(number or 0, "check that it is a serial port")
            raise PortError(f"can't open {self.name}: {cause}", fix) from None
        # The transport introduces itself on the loop's next turn.
        await asyncio.sleep(0)


class PtyLine(WireLine):
    """Our end of a new pty. `name` is the other end, for a client to open."""

    def __init__(self) -> None:
        # The other end stays open, or ours would fail each time that a client left.
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        super().__init__(os.ttyname(self._theirs))
        self._reader: asyncio.ReadTransport | None = None

    async def _connect(self) -> None:
        loop = asyncio.get_running_loop()
        self._reader, _ = await loop.connect_read_pipe(lambda: self, os.fdopen(os.dup(self._ours), "rb", 0))
        self._transport, _ = await loop.connect_write_pipe(asyncio.Protocol, os.fdopen(self._ours, "wb", 0))

    def abandon(self, farewell: bytes) -> None:
        super().abandon(farewell)
        if self._reader is not None:
            self._reader.close()
            self._reader = None
            with suppress(OSError):
                os.close(self._theirs)
