"""The protobuf text form of a program.

It has a parser of its own, because protobuf's keeps no line numbers, and accepts mistakes that change the
bytes, like an unknown escape.
"""

import re
from collections.abc import Iterator
from datetime import tzinfo

from google.protobuf import text_format
from google.protobuf.message import Message

from emcm.formats.files import decode_text
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.program.source.document import ProgramSource
from emcm.program.source.fields import Field, add_submessage, find_unset_field, set_value
from emcm.protocols.pb import program_pb2 as pb

# A comment, a string in either kind of quotes, a word or number, or any other single character.
_TOKEN = re.compile(r"""#.*|"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'|[-+.\w]+|\S""")
_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{1,2}|[0-7]{1,3}|.)")
_ESCAPED = dict(zip("abfnrtv?\\'\"", "\a\b\f\n\r\t\v?\\'\"", strict=True))
_CLOSERS = {"{": "}", "<": ">"}
_QUOTES = ('"', "'")
_BOOL_LETTERS = {"t": "true", "f": "false"}
# The token that stands for the end of the file.
_END = ""


def read(data: bytes, name: str, zone: tzinfo | None) -> ProgramSource:
    """Compile a file's bytes. Times are seconds in this form, so `zone` is not used."""
    parser = _Parser(decode_text(data, name))
    request = pb.C1219Req()
    try:
        parser.fill(request, _END)
    except InputError as error:
        raise error.at(name, parser.line) from None
    return ProgramSource.of(name, request.SerializeToString(), parser.operation_lines)


def write(request: pb.C1219Req) -> str:
    return text_format.MessageToString(request, as_utf8=False)


class _Parser:
    """Parses protobuf text into a message, by recursive descent with one token of lookahead.

    Only known fields are entered, so the messages' own depth bounds the recursion.
    """

    def __init__(self, text: str) -> None:
        # The line of the last token taken.
        self.line = 1
        self.operation_lines: list[int] = []
        self._tokens = _tokens(text)
        self._next, self._next_line = next(self._tokens, (_END, 1))

    def fill(self, message: Message, closer: str) -> None:
        """Parse fields into `message`, up to and including the token `closer`."""
        opening_line = self.line
        while (token := self._take()) != closer:
            if token == _END:
                self.line = opening_line
                raise InputError(f"this {message.DESCRIPTOR.name} is never closed", f"add its '{closer}'")
            if not token.isidentifier():
                raise InputError(f"{quoted(token)} is not a field's name", "check the braces and quotes")
            self._parse_field(message, find_unset_field(message, token))
            self._skip(",", ";")

    def _parse_field(self, message: Message, field: Field) -> None:
        has_colon = self._skip(":")
        if field.is_repeated and self._skip("["):
            while not self._skip("]"):
                self._parse_submessage(message, field)
                self._skip(",")
        elif field.message_type is not None:
            self._parse_submessage(message, field)
        elif not has_colon or self._next == _END:
            raise InputError(f"{field.name} needs a colon and a value", f"write '{field.name}: VALUE'")
        elif field.type == field.TYPE_BYTES:
            setattr(message, field.name, self._parse_bytes(field))
        else:
            set_value(message, field, self._parse_word(field))

    def _parse_submessage(self, message: Message, field: Field) -> None:
        if (opener := self._take()) not in _CLOSERS:
            raise InputError(f"{field.name} holds fields", f"write '{field.name} {{ ... }}'")
        if field.is_repeated:
            self.operation_lines.append(self.line)
        self.fill(add_submessage(message, field), _CLOSERS[opener])

    def _parse_word(self, field: Field) -> str:
        word = self._take()
        has_leading_zero = re.fullmatch(r"[-+]?0[0-9]+", word) is not None
        if has_leading_zero and len(word.lstrip("-+0")) > 1:
            cause = f"{field.name}: the leading zero makes {quoted(word)} octal in protobuf text"
            raise InputError(cause, "remove it")
        return _BOOL_LETTERS.get(word, word)

    def _parse_bytes(self, field: Field) -> bytes:
        """Parse one or more quoted strings, which are joined."""
        pieces = [self._take()]
        if not pieces[0].startswith(_QUOTES):
            raise InputError(f"{field.name} needs quotes", r'write it like "text" or "\x0a\x0b"')
        while self._next.startswith(_QUOTES):
            pieces.append(self._take())
        return b"".join(map(_unquote, pieces))

    def _take(self) -> str:
        token = self._next
        self.line = self._next_line
        self._next, self._next_line = next(self._tokens, (_END, self.line))
        return token

    def _skip(self, *tokens: str) -> bool:
        """Take the next token if it is one of these, and return whether it was."""
        if self._next not in tokens:
            return False
        self._take()
        return True


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    """Yield each token but comments, with its line. It stops after a quote that is never closed."""
    for number, line in enumerate(text.split("\n"), start=1):
        for match in _TOKEN.finditer(line):
            if not match[0].startswith("#"):
                yield match[0], number
            if match[0] in _QUOTES:
                return


def _unquote(token: str) -> bytes:
    if len(token) == 1:
        raise InputError("a quote is never closed", "close it on the same line")
    if not token.isascii():
        raise InputError(f"{quoted(token[1:-1])} is not ASCII", r"write each other byte like \xe9")
    return _ESCAPE.sub(_unescape, token[1:-1]).encode("latin-1")


def _unescape(match: re.Match[str]) -> str:
    code = match[1]
    if code in _ESCAPED:
        return _ESCAPED[code]
    if code.startswith("x") and code[1:]:
        return chr(int(code[1:], 16))
    if code[0] in "01234567" and int(code, 8) <= 0xFF:
        return chr(int(code, 8))
    raise InputError(
        f"\\{code} is not the escape of a byte", r"write a byte like \xe9, and a backslash as \\"
    )
