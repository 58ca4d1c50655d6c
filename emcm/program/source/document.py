"""A program as it was read: its bytes, and where in its file each operation stands."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import itemgetter

from google.protobuf.message import DecodeError

from emcm.program.named_fields import NamedFields
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.pb import wire


@dataclass(frozen=True, slots=True)
class ProgramSource:
    """A program's encoded request, with what is needed to point at its file in an error."""

    # What errors call it: usually the path of its file.
    name: str
    # The encoded C1219Req.
    payload: bytes
    # The payload behind its header, as it is sent. A binary file's own header is kept, right or wrong.
    message: bytes
    # The line of each operation. Empty for the binary form.
    lines: tuple[int, ...] = ()
    # The fields that it names, which only the YAML form can.
    names: NamedFields | None = None
    # Whether it starts with compatibility reads of the bytes that those names were worked out from.
    is_guarded: bool = False

    @classmethod
    def of(cls, name: str, payload: bytes, lines: Iterable[int] = ()) -> "ProgramSource":
        """Make a program from an encoded request, under a fresh header."""
        return cls(name, payload, ota.seal(ota.Opcode.REQUEST, payload), tuple(lines))

    @property
    def names_json(self) -> str:
        """`names` as JSON for the control socket, or "" if there are none."""
        return "" if self.names is None else self.names.to_json()

    def line(self, operation_index: int) -> int | None:
        return self.lines[operation_index] if 0 <= operation_index < len(self.lines) else None

    def amended(self, changes: pb.C1219Req) -> "ProgramSource":
        """Return this program with the fields that `changes` has, under a fresh header.

        It works on the encoding, so that operations stay byte for byte, malformed ones too.
        """
        parts = [(number, whole) for number, _, _, whole in wire.fields(changes.SerializeToString())]
        if not parts:
            return self
        replaced = {number for number, _ in parts}
        parsed_size = 0
        with suppress(DecodeError):
            for number, _, _, whole in wire.fields(self.payload):
                parsed_size += len(whole)
                if number not in replaced:
                    parts.append((number, whole))
        ascending = b"".join(whole for _, whole in sorted(parts, key=itemgetter(0)))
        unparsed = self.payload[parsed_size:]
        return self.with_payload(ascending + unparsed)

    def with_payload(self, payload: bytes) -> "ProgramSource":
        """Return this program with other bytes, under a fresh header."""
        return replace(self, payload=payload, message=ota.seal(ota.Opcode.REQUEST, payload))
