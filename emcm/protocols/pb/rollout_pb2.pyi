from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Call(_message.Message):
    __slots__ = ("start", "wait", "resume", "abort", "check")
    START_FIELD_NUMBER: _ClassVar[int]
    WAIT_FIELD_NUMBER: _ClassVar[int]
    RESUME_FIELD_NUMBER: _ClassVar[int]
    ABORT_FIELD_NUMBER: _ClassVar[int]
    CHECK_FIELD_NUMBER: _ClassVar[int]
    start: str
    wait: Wait
    resume: int
    abort: int
    check: int
    def __init__(self, start: _Optional[str] = ..., wait: _Optional[_Union[Wait, _Mapping]] = ..., resume: _Optional[int] = ..., abort: _Optional[int] = ..., check: _Optional[int] = ...) -> None: ...

class Wait(_message.Message):
    __slots__ = ("id", "timeout_us")
    ID_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_US_FIELD_NUMBER: _ClassVar[int]
    id: int
    timeout_us: int
    def __init__(self, id: _Optional[int] = ..., timeout_us: _Optional[int] = ...) -> None: ...
