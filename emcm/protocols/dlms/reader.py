"""Taking an APDU apart without running off its end."""

from emcm.kernel.errors import EmcmError


class DlmsError(EmcmError):
    """The other side sent something that makes no sense, or refused."""


class ApduReader:
    __slots__ = ("_data", "at", "compact_values")

    def __init__(self, data: bytes, at: int = 0) -> None:
        self._data, self.at = data, at
        # How many values compact arrays have expanded to, in all of this data.
        self.compact_values = 0

    @property
    def left(self) -> int:
        return len(self._data) - self.at

    def take(self, size: int) -> bytes:
        start, self.at = self.at, self.at + size
        if self.at > len(self._data):
            raise DlmsError("the data is cut short")
        return self._data[start : self.at]

    def number(self, size: int = 1, *, signed: bool = False) -> int:
        return int.from_bytes(self.take(size), signed=signed)

    def length(self) -> int:
        """A-XDR and BER write a length alike."""
        first = self.number()
        if first < 0x80:
            return first
        if not 0x81 <= first <= 0x84:
            raise DlmsError(f"0x{first:02x} does not start a length")
        return self.number(first & 0x7F)

    def counted(self) -> bytes:
        return self.take(self.length())

    def end(self) -> None:
        if self.left:
            raise DlmsError(f"{self.left:,} bytes follow the end of the data")


def length(size: int) -> bytes:
    if size < 0x80:
        return bytes([size])
    width = 1 if size < 0x100 else 2 if size < 0x10000 else 4
    return bytes([0x80 | width]) + size.to_bytes(width)


def counted(content: bytes) -> bytes:
    return length(len(content)) + content
