from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Call(_message.Message):
    __slots__ = ("start", "wait", "resume", "abort", "check", "find")
    START_FIELD_NUMBER: _ClassVar[int]
    WAIT_FIELD_NUMBER: _ClassVar[int]
    RESUME_FIELD_NUMBER: _ClassVar[int]
    ABORT_FIELD_NUMBER: _ClassVar[int]
    CHECK_FIELD_NUMBER: _ClassVar[int]
    FIND_FIELD_NUMBER: _ClassVar[int]
    start: str
    wait: Wait
    resume: int
    abort: int
    check: Check
    find: Find
    def __init__(self, start: _Optional[str] = ..., wait: _Optional[_Union[Wait, _Mapping]] = ..., resume: _Optional[int] = ..., abort: _Optional[int] = ..., check: _Optional[_Union[Check, _Mapping]] = ..., find: _Optional[_Union[Find, _Mapping]] = ...) -> None: ...

class Wait(_message.Message):
    __slots__ = ("id", "timeout_us")
    ID_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_US_FIELD_NUMBER: _ClassVar[int]
    id: int
    timeout_us: int
    def __init__(self, id: _Optional[int] = ..., timeout_us: _Optional[int] = ...) -> None: ...

class Check(_message.Message):
    __slots__ = ("rollout", "every_meter")
    ROLLOUT_FIELD_NUMBER: _ClassVar[int]
    EVERY_METER_FIELD_NUMBER: _ClassVar[int]
    rollout: int
    every_meter: bool
    def __init__(self, rollout: _Optional[int] = ..., every_meter: _Optional[bool] = ...) -> None: ...

class Find(_message.Message):
    __slots__ = ("number", "is_audit")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    IS_AUDIT_FIELD_NUMBER: _ClassVar[int]
    number: int
    is_audit: bool
    def __init__(self, number: _Optional[int] = ..., is_audit: _Optional[bool] = ...) -> None: ...
