"""Serial ports and ptys. This is the only module that knows pyserial."""

import asyncio
import errno
import os
import resource
import termios
import tty
from contextlib import suppress
from typing import Any

import serial
import serial_asyncio

from emcm.kernel.clock import MILLISECOND, SECOND
from emcm.kernel.redaction import without_credentials
from emcm.links import port_sharing
from emcm.links.line import LinkError, PortError
from emcm.links.wire import WireLine
from emcm.protocols.c1218.packet import byte_time_us

# A USB adapter holds bytes that the system counts as sent.
_ADAPTER_US = 20 * MILLISECOND
_DRAIN_LIMIT_US = 2 * SECOND
# How often our own pty looks whether a client that put it in exclusive mode has been killed.
_CLIENT_CHECK_S = 0.25

_CLOSE_THE_OTHER = "close the other program that is using it"
_FIXES = {
    errno.ENOENT: "check the path, and that the probe is plugged in",
    errno.EACCES: "join the group that owns it, often dialout",
    errno.EMFILE: "raise the hard limit on open files",
}


def _allow_many_descriptors() -> None:
    """pyserial takes five for each port, and a process usually starts with a soft limit of 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != hard:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


class _Port(serial.Serial):
    """pyserial's own reads and writes use select(), which fails on descriptors above 1023."""

    _is_claimed = False

    def claim(self) -> None:
        """Put the open port in exclusive mode. Raises OSError if another program has done so."""
        # The system lets root open it even so. The mode may also be left from a program that was killed.
        if port_sharing.is_exclusive(self.fileno()) and port_sharing.name_other_users(self.port or ""):
            raise OSError(errno.EBUSY, os.strerror(errno.EBUSY))
        port_sharing.set_exclusive(self.fileno(), True)
        self._is_claimed = True

    def release(self) -> None:
        """End exclusive mode, which on a pty outlasts closing it."""
        if self._is_claimed:
            self._is_claimed = False
            port_sharing.set_exclusive(self.fileno(), False)

    def close(self) -> None:
        self.release()
        super().close()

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
        self._port = _Port(timeout=0, write_timeout=0, exclusive=True)

    async def set_baud(self, baud: int) -> None:
        # Only the side that wrote last has bytes on their way. The other must be ready at once.
        if self._unwritten or self._written_us > self._heard_us:
            await asyncio.sleep((byte_time_us(self.baud) + _ADAPTER_US) / SECOND)
            await self._drain()
        try:
            self._port.baudrate = self.baud = baud
        except (OSError, ValueError, termios.error):
            raise LinkError(f"{self.name} can't change to {baud} baud", "ask for another speed") from None

    async def close(self) -> None:
        await self._drain()
        await super().close()

    def abandon(self, farewell: bytes) -> None:
        super().abandon(farewell)
        # The transport closes the port on a later turn of the loop, which may never come.
        self._port.release()

    def explain_failure(self) -> LinkError | None:
        if others := port_sharing.name_other_users(self.name):
            cause = f"{self.name} is also open in {others}, and the meter is silent or garbled"
            return LinkError(cause, "close that, as a second reader takes the meter's replies")
        return None

    def _transmit(self, transport: asyncio.WriteTransport, data: bytes) -> None:
        """The transport would take a turn of the loop and two more system calls for each write."""
        if not transport.get_write_buffer_size():
            with suppress(BlockingIOError):
                data = data[self._port.write(data) :]
        if data:
            transport.write(data)

    async def _drain(self) -> None:
        """The system would do this as the port closes, and hold up every other meter meanwhile."""
        until_us = self.now_us + _DRAIN_LIMIT_US
        with suppress(OSError, termios.error):
            while self._port.is_open and (waiting := self._port.out_waiting):
                if self.now_us >= until_us:
                    self._port.reset_output_buffer()
                    break
                await asyncio.sleep(min(waiting * byte_time_us(self.baud), _DRAIN_LIMIT_US) / SECOND)

    async def _connect(self) -> None:
        _allow_many_descriptors()
        port = self._port = _Port(baudrate=self.baud, timeout=0, write_timeout=0, exclusive=True)
        port.port = self.name
        # Set before opening, so that a probe's power never glitches. pyserial lets it fail on a pty.
        port.rts, port.dtr = self._levels["rts"], self._levels["dtr"]
        try:
            port.open()
            port.claim()
            await serial_asyncio.connection_for_serial(asyncio.get_running_loop(), lambda: self, port)
        except (OSError, ValueError, termios.error) as error:
            port.close()
            raise self._explain_open_failure(error) from None
        try:
            # The transport introduces itself on the loop's next turn.
            await asyncio.sleep(0)
        except asyncio.CancelledError:
            self.abandon(b"")
            raise

    def _explain_open_failure(self, error: Exception) -> PortError:
        number = getattr(error, "errno", None)
        if number in (errno.EAGAIN, errno.EBUSY):
            others = port_sharing.name_other_users(self.name)
            cause = f"it is in use by {others}" if others else "it is in use"
            fix = _CLOSE_THE_OTHER
        else:
            cause = os.strerror(number) if number else str(error)
            fix = _FIXES.get(number or 0, "check that it is a serial port")
        return PortError(f"can't open {without_credentials(self.name)}: {cause}", fix)


class PtyLine(WireLine):
    """Our end of a new pty. `name` is the other end, for a client to open."""

    def __init__(self) -> None:
        _allow_many_descriptors()
        # The other end stays open, or ours would fail each time that a client left.
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        super().__init__(os.ttyname(self._theirs))
        self._reader: asyncio.ReadTransport | None = None
        self._client_check: asyncio.TimerHandle | None = None

    def data_received(self, data: bytes) -> None:
        if self._client_check is None:
            self._check_client_later()
        super().data_received(data)

    def _check_client_later(self) -> None:
        self._client_check = asyncio.get_running_loop().call_later(_CLIENT_CHECK_S, self._check_client)

    def _check_client(self) -> None:
        self._client_check = None
        if self._reader is not None and port_sharing.is_exclusive(self._theirs):
            port_sharing.release_if_abandoned(self._theirs)
            self._check_client_later()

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
