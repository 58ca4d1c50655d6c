"""What every DLMS codec needs: reading an APDU without running off its end, and writing lengths."""

from emcm.kernel.errors import EmcmError


class DlmsError(EmcmError):
    """The other side sent something that makes no sense, or refused."""


class ApduReader:
    """Reads bytes in order, from the offset `at`. Reading past the end raises DlmsError."""

    __slots__ = ("_data", "at", "compact_values")

    def __init__(self, data: bytes, at: int = 0) -> None:
        self._data = data
        self.at = at
        # How many values compact arrays have expanded to, in all of this data.
        self.compact_values = 0

    @property
    def left(self) -> int:
        """How many bytes are still unread."""
        return len(self._data) - self.at

    def take(self, size: int) -> bytes:
        start = self.at
        self.at = start + size
        if self.at > len(self._data):
            raise DlmsError("the data is cut short")
        return self._data[start : self.at]

    def number(self, size: int = 1, *, signed: bool = False) -> int:
        """Read a big-endian integer of `size` bytes."""
        return int.from_bytes(self.take(size), signed=signed)

    def length(self) -> int:
        """Read a length: one byte below 0x80, or else a byte that says how many bytes hold it.

        The encodings of values (A-XDR) and of associations (BER) write a length alike.
        """
        first = self.number()
        if first < 0x80:
            return first
        if not 0x81 <= first <= 0x84:
            raise DlmsError(f"0x{first:02x} does not start a length")
        return self.number(first & 0x7F)

    def counted(self) -> bytes:
        """Read a length, and then that many bytes."""
        return self.take(self.length())

    def end(self) -> None:
        """Raise DlmsError if any bytes are left unread."""
        if self.left:
            raise DlmsError(f"{self.left:,} bytes follow the end of the data")


def length(size: int) -> bytes:
    """Encode a length, as `ApduReader.length` reads it."""
    if size < 0x80:
        return bytes([size])
    if size < 0x100:
        width = 1
    elif size < 0x10000:
        width = 2
    else:
        width = 4
    return bytes([0x80 | width]) + size.to_bytes(width)


def counted(content: bytes) -> bytes:
    """Put its length before `content`."""
    return length(len(content)) + content
