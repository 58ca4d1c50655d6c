from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Hello(_message.Message):
    __slots__ = ("protocol", "version", "fleet", "shard", "shards", "identity", "controller", "session", "oldest_ticket", "powered", "controller_session", "heard", "checked", "is_behind")
    class FleetEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    FLEET_FIELD_NUMBER: _ClassVar[int]
    SHARD_FIELD_NUMBER: _ClassVar[int]
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    IDENTITY_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_FIELD_NUMBER: _ClassVar[int]
    SESSION_FIELD_NUMBER: _ClassVar[int]
    OLDEST_TICKET_FIELD_NUMBER: _ClassVar[int]
    POWERED_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_SESSION_FIELD_NUMBER: _ClassVar[int]
    HEARD_FIELD_NUMBER: _ClassVar[int]
    CHECKED_FIELD_NUMBER: _ClassVar[int]
    IS_BEHIND_FIELD_NUMBER: _ClassVar[int]
    protocol: int
    version: str
    fleet: _containers.ScalarMap[str, str]
    shard: int
    shards: int
    identity: str
    controller: str
    session: str
    oldest_ticket: int
    powered: int
    controller_session: str
    heard: Stamp
    checked: Stamp
    is_behind: bool
    def __init__(self, protocol: _Optional[int] = ..., version: _Optional[str] = ..., fleet: _Optional[_Mapping[str, str]] = ..., shard: _Optional[int] = ..., shards: _Optional[int] = ..., identity: _Optional[str] = ..., controller: _Optional[str] = ..., session: _Optional[str] = ..., oldest_ticket: _Optional[int] = ..., powered: _Optional[int] = ..., controller_session: _Optional[str] = ..., heard: _Optional[_Union[Stamp, _Mapping]] = ..., checked: _Optional[_Union[Stamp, _Mapping]] = ..., is_behind: _Optional[bool] = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ("refusal", "fix", "identity", "session", "heard", "admitted", "controller_is_behind")
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    FIX_FIELD_NUMBER: _ClassVar[int]
    IDENTITY_FIELD_NUMBER: _ClassVar[int]
    SESSION_FIELD_NUMBER: _ClassVar[int]
    HEARD_FIELD_NUMBER: _ClassVar[int]
    ADMITTED_FIELD_NUMBER: _ClassVar[int]
    CONTROLLER_IS_BEHIND_FIELD_NUMBER: _ClassVar[int]
    refusal: str
    fix: str
    identity: str
    session: str
    heard: Stamp
    admitted: bool
    controller_is_behind: bool
    def __init__(self, refusal: _Optional[str] = ..., fix: _Optional[str] = ..., identity: _Optional[str] = ..., session: _Optional[str] = ..., heard: _Optional[_Union[Stamp, _Mapping]] = ..., admitted: _Optional[bool] = ..., controller_is_behind: _Optional[bool] = ...) -> None: ...

class Stamp(_message.Message):
    __slots__ = ("session", "count")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    session: str
    count: int
    def __init__(self, session: _Optional[str] = ..., count: _Optional[int] = ...) -> None: ...

class Part(_message.Message):
    __slots__ = ("batch", "index", "count", "body")
    BATCH_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    BODY_FIELD_NUMBER: _ClassVar[int]
    batch: int
    index: int
    count: int
    body: bytes
    def __init__(self, batch: _Optional[int] = ..., index: _Optional[int] = ..., count: _Optional[int] = ..., body: _Optional[bytes] = ...) -> None: ...

class Down(_message.Message):
    __slots__ = ("sendings", "stamp")
    SENDINGS_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    sendings: _containers.RepeatedCompositeFieldContainer[Sending]
    stamp: Stamp
    def __init__(self, sendings: _Optional[_Iterable[_Union[Sending, _Mapping]]] = ..., stamp: _Optional[_Union[Stamp, _Mapping]] = ...) -> None: ...

class Sending(_message.Message):
    __slots__ = ("access_point", "addresses", "frames", "ticket")
    ACCESS_POINT_FIELD_NUMBER: _ClassVar[int]
    ADDRESSES_FIELD_NUMBER: _ClassVar[int]
    FRAMES_FIELD_NUMBER: _ClassVar[int]
    TICKET_FIELD_NUMBER: _ClassVar[int]
    access_point: int
    addresses: _containers.RepeatedScalarFieldContainer[int]
    frames: _containers.RepeatedScalarFieldContainer[bytes]
    ticket: int
    def __init__(self, access_point: _Optional[int] = ..., addresses: _Optional[_Iterable[int]] = ..., frames: _Optional[_Iterable[bytes]] = ..., ticket: _Optional[int] = ...) -> None: ...

class Up(_message.Message):
    __slots__ = ("addresses", "frames", "tickets", "aired_down", "aired_up", "stamp")
    ADDRESSES_FIELD_NUMBER: _ClassVar[int]
    FRAMES_FIELD_NUMBER: _ClassVar[int]
    TICKETS_FIELD_NUMBER: _ClassVar[int]
    AIRED_DOWN_FIELD_NUMBER: _ClassVar[int]
    AIRED_UP_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    addresses: _containers.RepeatedScalarFieldContainer[int]
    frames: _containers.RepeatedScalarFieldContainer[bytes]
    tickets: _containers.RepeatedScalarFieldContainer[int]
    aired_down: _containers.RepeatedScalarFieldContainer[bytes]
    aired_up: _containers.RepeatedScalarFieldContainer[bytes]
    stamp: Stamp
    def __init__(self, addresses: _Optional[_Iterable[int]] = ..., frames: _Optional[_Iterable[bytes]] = ..., tickets: _Optional[_Iterable[int]] = ..., aired_down: _Optional[_Iterable[bytes]] = ..., aired_up: _Optional[_Iterable[bytes]] = ..., stamp: _Optional[_Union[Stamp, _Mapping]] = ...) -> None: ...
