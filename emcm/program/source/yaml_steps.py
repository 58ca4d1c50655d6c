"""The verbs of the YAML form, and the operations that each stands for.

Each verb is a pydantic model whose fields are the keys of its step, as `program.schema.json` lists them.
"""

from typing import Annotated, Any, ClassVar, Self

from google.protobuf.message import Message
from pydantic import BeforeValidator, Field, model_validator

from emcm.formats.forms import Bool, Byte, FieldError, Form, Hex, between, typed
from emcm.formats.values import format_duration, parse_duration, quoted
from emcm.formats.yaml_tree import Place
from emcm.kernel.clock import MILLISECOND
from emcm.kernel.errors import InputError, suggest
from emcm.program.rules import MAX_OFFSET
from emcm.program.source.fields import add_submessage, find_unset_field, set_value
from emcm.program.source.yaml_text import parse_text
from emcm.protocols.c1219.ids import MANUFACTURER, MAX_NUMBER, parse_procedure, parse_table
from emcm.protocols.pb import program_pb2 as pb

MAX_UINT32 = 0xFFFF_FFFF


def duration_in(unit_us: int) -> BeforeValidator:
    """Return a validator that reads a duration as a whole number of `unit_us`, which must fit 32 bits."""

    def parse(text: str) -> int:
        count, rest = divmod(parse_duration(text), unit_us)
        if rest:
            raise InputError(f"{quoted(text)} is too fine", f"use a multiple of {format_duration(unit_us)}")
        if count > MAX_UINT32:
            raise InputError(
                f"{quoted(text)} is too long", f"use {format_duration(MAX_UINT32 * unit_us)} at most"
            )
        return count

    return typed(parse)


def _raw_operation(entries: Any) -> pb.Operation:
    operation = pb.Operation()
    _fill(operation, entries, ())
    return operation


def _fill(message: Message, entries: Any, place: Place) -> None:
    """Set the fields of `message` from the keys of a `raw` step. `place` is where those are in the step."""
    if not isinstance(entries, dict):
        raise FieldError(place, f"{message.DESCRIPTOR.name} holds fields", "write them like {name: value}")
    for key, value in entries.items():
        try:
            field = find_unset_field(message, key)
            if field.message_type is not None:
                _fill(add_submessage(message, field), value, (*place, key))
            elif isinstance(value, str):
                set_value(message, field, value)
            else:
                raise InputError(f"{key} needs a single value", "give it one, or remove it")
        except FieldError:
            raise
        except InputError as error:
            raise FieldError((*place, key), error.cause, error.fix) from None


def _refuse_unresolved(given: Any) -> None:
    raise InputError("only a field has one", "name a field, like ST5.IDENTIFICATION, or give text or hex")


# A key that only a step with a named field may have. `yaml_names` replaces it there, so any other is refused.
ByName = Annotated[None, BeforeValidator(_refuse_unresolved)]
Table = Annotated[int, typed(parse_table)]
Offset = Annotated[int, between(0, MAX_OFFSET)]
Uint32 = Annotated[int, between(0, MAX_UINT32)]
Number = Annotated[int, between(0, (1 << 63) - 1)]
TextBytes = Annotated[bytes, typed(parse_text)]


def _id_fields(table_or_procedure: int) -> dict[str, Any]:
    """Return the fields of an operation that name its table or procedure."""
    table_type = pb.MFG_TBL if table_or_procedure & MANUFACTURER else pb.STD_TBL
    return {"tableType": table_type, "tableNum": table_or_procedure & MAX_NUMBER}


def _place_fields(table: int, offset: int | None, length: int | None) -> dict[str, Any]:
    """Return the fields of an operation that say which bytes a step reads or writes."""
    return _id_fields(table) | {"isFull": offset is None, "offset": offset, "maxLength": length}


class Verb(Form):
    """One step of a YAML program."""

    def operation(self) -> pb.Operation:
        """Return the step's own operation."""
        raise NotImplementedError

    def operations(self) -> list[pb.Operation]:
        """Return all that the step compiles to: its own operation, after the patch of any `stamp`."""
        return [self.operation()]


class _WithBytes(Verb):
    """A step that may give bytes, as either `text` or `hex`."""

    text: TextBytes | None = None
    hex: Hex | None = None

    @model_validator(mode="after")
    def _not_both_text_and_hex(self) -> Self:
        if self.text is not None and self.hex is not None:
            raise FieldError(("hex",), "the step has both 'text' and 'hex'", "keep one")
        return self

    @property
    def data(self) -> bytes | None:
        return self.hex if self.text is None else self.text


class Read(Verb):
    """`read`: return a table, or part of one, in the response."""

    read: Table
    offset: Offset | None = None
    length: Uint32 | None = None

    def operation(self) -> pb.Operation:
        to_the_end = self.length is None and self.offset is not None
        target = _place_fields(self.read, self.offset, 0 if to_the_end else self.length)
        return pb.Operation(action=pb.C1219_ACTION_READ, **target)


class _Check(_WithBytes):
    """A read whose bytes must pass a validation."""

    action_type: ClassVar[pb.ActionType]

    table: Table
    offset: Offset | None = None
    length: Uint32 | None = None
    number: Number | None = None
    min: Number | None = None
    max: Number | None = None
    mask: Byte | None = None
    value: Byte | None = None
    negated: Bool | None = Field(None, alias="not")

    @model_validator(mode="after")
    def _number_has_a_size(self) -> Self:
        numeric = (self.number, self.min, self.max) != (None, None, None)
        if numeric and self.length is None and self.data is None:
            raise FieldError((), "the size of the number is not given", "add 'length', from 1 to 8 bytes")
        return self

    def operation(self) -> pb.Operation:
        length = self.length
        if length is None:
            # Read as many bytes as are compared, or the one byte that a mask covers.
            length = 1 if self.data is None else len(self.data)
        return pb.Operation(
            action=pb.C1219_ACTION_READ,
            actionType=self.action_type,
            **_place_fields(self.table, self.offset, length),
            validation=pb.Validation(
                isNot=self.negated,
                number=self.number,
                rangeLower=self.min,
                rangeUpper=self.max,
                hexStringCompare=self.data,
                hexBitFieldMask=self.mask,
                bitFieldValue=self.value,
            ),
        )


class Require(_Check):
    """`require`: a compatibility read. A wrong value ends the program, with no retry."""

    action_type = pb.C1219_ACTION_TYPE_COMPATIBILITY_TEST
    table: Table = Field(alias="require")


class Verify(_Check):
    """`verify`: an audit read. A wrong value fails the attempt, which may be retried."""

    action_type = pb.C1219_ACTION_TYPE_AUDIT_TEST
    table: Table = Field(alias="verify")


class Stamp(Form):
    """Where in a step's data the meter's time goes, and how many of its six bytes."""

    offset: Offset
    length: Annotated[int, between(1, 6)] = 6


class _Stampable(_WithBytes):
    """A step whose data may have the meter's time put into it."""

    stamp: Stamp | None = None

    def operations(self) -> list[pb.Operation]:
        if self.stamp is None:
            return [self.operation()]
        patch = pb.Operation(
            action=pb.C1219_PATCH,
            patchType=pb.C1219_PATCH_TYPE_LOCAL_TIME,
            offset=self.stamp.offset,
            maxLength=self.stamp.length,
        )
        return [patch, self.operation()]


class Write(_Stampable):
    """`write`: write a table, or part of one."""

    write: Table
    offset: Offset | None = None
    length: Uint32 | None = None
    value: ByName = None

    def operation(self) -> pb.Operation:
        target = _place_fields(self.write, self.offset, self.length)
        return pb.Operation(action=pb.C1219_ACTION_WRITE, tableData=self.data, **target)


class Call(_Stampable):
    """`call`: run a procedure, with the step's bytes as its parameters."""

    call: Annotated[int, typed(parse_procedure)]
    parameters: ByName = None

    def operation(self) -> pb.Operation:
        return pb.Operation(action=pb.C1219_ACTION_PROCEDURE, tableData=self.data, **_id_fields(self.call))


class SetBits(Verb):
    """`set_bits`: change the bits of `mask` in one byte, and keep the others."""

    set_bits: Table
    offset: Offset
    mask: Byte
    value: Byte

    def operation(self) -> pb.Operation:
        return pb.Operation(
            action=pb.C1219_READ_MODIFY_BITFIELD_WRITE,
            **_id_fields(self.set_bits),
            offset=self.offset,
            hexBitFieldMask=self.mask,
            hexBitFieldValue=self.value,
        )


class Wait(Verb):
    """`wait`: let time pass, with the session open."""

    wait: Annotated[int, duration_in(MILLISECOND)]

    def operation(self) -> pb.Operation:
        return pb.Operation(action=pb.C1219_DELAY, delayMsec=self.wait)


class SetTime(Verb):
    """`set_time`: set the meter's clock. It has no keys."""

    def operation(self) -> pb.Operation:
        return pb.Operation(action=pb.C1219_SET_TIME)


class Raw(Verb):
    """`raw`: any operation, by the names of its protobuf fields."""

    raw: Annotated[pb.Operation, BeforeValidator(_raw_operation)]

    def operation(self) -> pb.Operation:
        return self.raw


VERBS: dict[str, type[Verb]] = {
    "require": Require,
    "verify": Verify,
    "read": Read,
    "write": Write,
    "set_bits": SetBits,
    "call": Call,
    "wait": Wait,
    "set_time": SetTime,
    "raw": Raw,
}


def parse_step(step: Any) -> Verb:
    """Find the one verb among a step's keys, and validate the step as that verb. A bare word is one key."""
    entries = {step: None} if isinstance(step, str) else step
    if not entries or not isinstance(entries, dict):
        raise FieldError((), "a step needs a verb", "write it like '- read: ST1'")
    if entries == {"set_time": None}:
        return SetTime()
    verbs = [key for key in entries if key in VERBS]
    if not verbs:
        first = next(iter(entries))
        raise FieldError((), f"the step has no verb, and starts with {quoted(first)}", suggest(first, VERBS))
    if len(verbs) > 1:
        cause = f"one step has both '{verbs[0]}' and '{verbs[1]}'"
        raise FieldError((verbs[1],), cause, "start each step with '- '")
    if verbs == ["set_time"]:
        raise FieldError((), "set_time takes nothing", "write '- set_time' alone")
    return VERBS[verbs[0]].model_validate(entries)
