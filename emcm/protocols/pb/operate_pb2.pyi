from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Call(_message.Message):
    __slots__ = ("marriages", "group", "remove_group", "config", "remove_config", "assign", "pulse")
    MARRIAGES_FIELD_NUMBER: _ClassVar[int]
    GROUP_FIELD_NUMBER: _ClassVar[int]
    REMOVE_GROUP_FIELD_NUMBER: _ClassVar[int]
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    REMOVE_CONFIG_FIELD_NUMBER: _ClassVar[int]
    ASSIGN_FIELD_NUMBER: _ClassVar[int]
    PULSE_FIELD_NUMBER: _ClassVar[int]
    marriages: Marriages
    group: GroupImport
    remove_group: str
    config: Config
    remove_config: str
    assign: Assignment
    pulse: bool
    def __init__(self, marriages: _Optional[_Union[Marriages, _Mapping]] = ..., group: _Optional[_Union[GroupImport, _Mapping]] = ..., remove_group: _Optional[str] = ..., config: _Optional[_Union[Config, _Mapping]] = ..., remove_config: _Optional[str] = ..., assign: _Optional[_Union[Assignment, _Mapping]] = ..., pulse: _Optional[bool] = ...) -> None: ...

class Sheet(_message.Message):
    __slots__ = ("file", "lines", "endpoints")
    FILE_FIELD_NUMBER: _ClassVar[int]
    LINES_FIELD_NUMBER: _ClassVar[int]
    ENDPOINTS_FIELD_NUMBER: _ClassVar[int]
    file: str
    lines: _containers.RepeatedScalarFieldContainer[int]
    endpoints: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, file: _Optional[str] = ..., lines: _Optional[_Iterable[int]] = ..., endpoints: _Optional[_Iterable[int]] = ...) -> None: ...

class Marriages(_message.Message):
    __slots__ = ("sheet", "serials", "types", "removals", "dry_run", "trust_serials")
    SHEET_FIELD_NUMBER: _ClassVar[int]
    SERIALS_FIELD_NUMBER: _ClassVar[int]
    TYPES_FIELD_NUMBER: _ClassVar[int]
    REMOVALS_FIELD_NUMBER: _ClassVar[int]
    DRY_RUN_FIELD_NUMBER: _ClassVar[int]
    TRUST_SERIALS_FIELD_NUMBER: _ClassVar[int]
    sheet: Sheet
    serials: _containers.RepeatedScalarFieldContainer[str]
    types: _containers.RepeatedScalarFieldContainer[str]
    removals: _containers.RepeatedScalarFieldContainer[bool]
    dry_run: bool
    trust_serials: bool
    def __init__(self, sheet: _Optional[_Union[Sheet, _Mapping]] = ..., serials: _Optional[_Iterable[str]] = ..., types: _Optional[_Iterable[str]] = ..., removals: _Optional[_Iterable[bool]] = ..., dry_run: _Optional[bool] = ..., trust_serials: _Optional[bool] = ...) -> None: ...

class GroupImport(_message.Message):
    __slots__ = ("name", "parent", "sheet", "dry_run")
    NAME_FIELD_NUMBER: _ClassVar[int]
    PARENT_FIELD_NUMBER: _ClassVar[int]
    SHEET_FIELD_NUMBER: _ClassVar[int]
    DRY_RUN_FIELD_NUMBER: _ClassVar[int]
    name: str
    parent: str
    sheet: Sheet
    dry_run: bool
    def __init__(self, name: _Optional[str] = ..., parent: _Optional[str] = ..., sheet: _Optional[_Union[Sheet, _Mapping]] = ..., dry_run: _Optional[bool] = ...) -> None: ...

class Config(_message.Message):
    __slots__ = ("order", "dry_run")
    ORDER_FIELD_NUMBER: _ClassVar[int]
    DRY_RUN_FIELD_NUMBER: _ClassVar[int]
    order: bytes
    dry_run: bool
    def __init__(self, order: _Optional[bytes] = ..., dry_run: _Optional[bool] = ...) -> None: ...

class Assignment(_message.Message):
    __slots__ = ("name", "to")
    NAME_FIELD_NUMBER: _ClassVar[int]
    TO_FIELD_NUMBER: _ClassVar[int]
    name: str
    to: str
    def __init__(self, name: _Optional[str] = ..., to: _Optional[str] = ...) -> None: ...
