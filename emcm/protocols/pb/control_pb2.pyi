from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Call(_message.Message):
    __slots__ = ("status", "down", "advance", "start", "wait", "cancel", "resume", "retry", "endpoints", "show", "upload", "download", "metering", "fault", "trace", "g3", "operate", "unlock", "rollout", "peek", "faults_fired", "commit_strikes", "mdms_drop", "mdms_replay")
    STATUS_FIELD_NUMBER: _ClassVar[int]
    DOWN_FIELD_NUMBER: _ClassVar[int]
    ADVANCE_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    WAIT_FIELD_NUMBER: _ClassVar[int]
    CANCEL_FIELD_NUMBER: _ClassVar[int]
    RESUME_FIELD_NUMBER: _ClassVar[int]
    RETRY_FIELD_NUMBER: _ClassVar[int]
    ENDPOINTS_FIELD_NUMBER: _ClassVar[int]
    SHOW_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_FIELD_NUMBER: _ClassVar[int]
    DOWNLOAD_FIELD_NUMBER: _ClassVar[int]
    METERING_FIELD_NUMBER: _ClassVar[int]
    FAULT_FIELD_NUMBER: _ClassVar[int]
    TRACE_FIELD_NUMBER: _ClassVar[int]
    G3_FIELD_NUMBER: _ClassVar[int]
    OPERATE_FIELD_NUMBER: _ClassVar[int]
    UNLOCK_FIELD_NUMBER: _ClassVar[int]
    ROLLOUT_FIELD_NUMBER: _ClassVar[int]
    PEEK_FIELD_NUMBER: _ClassVar[int]
    FAULTS_FIRED_FIELD_NUMBER: _ClassVar[int]
    COMMIT_STRIKES_FIELD_NUMBER: _ClassVar[int]
    MDMS_DROP_FIELD_NUMBER: _ClassVar[int]
    MDMS_REPLAY_FIELD_NUMBER: _ClassVar[int]
    status: Nothing
    down: Nothing
    advance: Advance
    start: Start
    wait: Wait
    cancel: Cancel
    resume: Wait
    retry: Retry
    endpoints: Targets
    show: Targets
    upload: Upload
    download: Download
    metering: bytes
    fault: str
    trace: Trace
    g3: str
    operate: bytes
    unlock: Unlock
    rollout: bytes
    peek: Peek
    faults_fired: Nothing
    commit_strikes: Nothing
    mdms_drop: MdmsDrop
    mdms_replay: MdmsReplay
    def __init__(self, status: _Optional[_Union[Nothing, _Mapping]] = ..., down: _Optional[_Union[Nothing, _Mapping]] = ..., advance: _Optional[_Union[Advance, _Mapping]] = ..., start: _Optional[_Union[Start, _Mapping]] = ..., wait: _Optional[_Union[Wait, _Mapping]] = ..., cancel: _Optional[_Union[Cancel, _Mapping]] = ..., resume: _Optional[_Union[Wait, _Mapping]] = ..., retry: _Optional[_Union[Retry, _Mapping]] = ..., endpoints: _Optional[_Union[Targets, _Mapping]] = ..., show: _Optional[_Union[Targets, _Mapping]] = ..., upload: _Optional[_Union[Upload, _Mapping]] = ..., download: _Optional[_Union[Download, _Mapping]] = ..., metering: _Optional[bytes] = ..., fault: _Optional[str] = ..., trace: _Optional[_Union[Trace, _Mapping]] = ..., g3: _Optional[str] = ..., operate: _Optional[bytes] = ..., unlock: _Optional[_Union[Unlock, _Mapping]] = ..., rollout: _Optional[bytes] = ..., peek: _Optional[_Union[Peek, _Mapping]] = ..., faults_fired: _Optional[_Union[Nothing, _Mapping]] = ..., commit_strikes: _Optional[_Union[Nothing, _Mapping]] = ..., mdms_drop: _Optional[_Union[MdmsDrop, _Mapping]] = ..., mdms_replay: _Optional[_Union[MdmsReplay, _Mapping]] = ...) -> None: ...

class Reply(_message.Message):
    __slots__ = ("status", "error", "json", "content")
    STATUS_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    JSON_FIELD_NUMBER: _ClassVar[int]
    CONTENT_FIELD_NUMBER: _ClassVar[int]
    status: int
    error: str
    json: str
    content: bytes
    def __init__(self, status: _Optional[int] = ..., error: _Optional[str] = ..., json: _Optional[str] = ..., content: _Optional[bytes] = ...) -> None: ...

class Nothing(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Trace(_message.Message):
    __slots__ = ("endpoint", "after")
    ENDPOINT_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    endpoint: str
    after: int
    def __init__(self, endpoint: _Optional[str] = ..., after: _Optional[int] = ...) -> None: ...

class Targets(_message.Message):
    __slots__ = ("to",)
    TO_FIELD_NUMBER: _ClassVar[int]
    to: str
    def __init__(self, to: _Optional[str] = ...) -> None: ...

class Unlock(_message.Message):
    __slots__ = ("endpoint", "to")
    ENDPOINT_FIELD_NUMBER: _ClassVar[int]
    TO_FIELD_NUMBER: _ClassVar[int]
    endpoint: str
    to: str
    def __init__(self, endpoint: _Optional[str] = ..., to: _Optional[str] = ...) -> None: ...

class Peek(_message.Message):
    __slots__ = ("endpoint", "table", "field")
    ENDPOINT_FIELD_NUMBER: _ClassVar[int]
    TABLE_FIELD_NUMBER: _ClassVar[int]
    FIELD_FIELD_NUMBER: _ClassVar[int]
    endpoint: str
    table: str
    field: str
    def __init__(self, endpoint: _Optional[str] = ..., table: _Optional[str] = ..., field: _Optional[str] = ...) -> None: ...

class MdmsDrop(_message.Message):
    __slots__ = ("ids",)
    IDS_FIELD_NUMBER: _ClassVar[int]
    ids: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, ids: _Optional[_Iterable[str]] = ...) -> None: ...

class MdmsReplay(_message.Message):
    __slots__ = ("since_us", "endpoints")
    SINCE_US_FIELD_NUMBER: _ClassVar[int]
    ENDPOINTS_FIELD_NUMBER: _ClassVar[int]
    since_us: int
    endpoints: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, since_us: _Optional[int] = ..., endpoints: _Optional[_Iterable[int]] = ...) -> None: ...

class Advance(_message.Message):
    __slots__ = ("duration_us",)
    DURATION_US_FIELD_NUMBER: _ClassVar[int]
    duration_us: int
    def __init__(self, duration_us: _Optional[int] = ...) -> None: ...

class Policy(_message.Message):
    __slots__ = ("on_busy", "waves", "halt_on", "wave_timeout_us", "mix", "gate")
    ON_BUSY_FIELD_NUMBER: _ClassVar[int]
    WAVES_FIELD_NUMBER: _ClassVar[int]
    HALT_ON_FIELD_NUMBER: _ClassVar[int]
    WAVE_TIMEOUT_US_FIELD_NUMBER: _ClassVar[int]
    MIX_FIELD_NUMBER: _ClassVar[int]
    GATE_FIELD_NUMBER: _ClassVar[int]
    on_busy: str
    waves: _containers.RepeatedScalarFieldContainer[float]
    halt_on: float
    wave_timeout_us: int
    mix: bool
    gate: bool
    def __init__(self, on_busy: _Optional[str] = ..., waves: _Optional[_Iterable[float]] = ..., halt_on: _Optional[float] = ..., wave_timeout_us: _Optional[int] = ..., mix: _Optional[bool] = ..., gate: _Optional[bool] = ...) -> None: ...

class Start(_message.Message):
    __slots__ = ("name", "message", "to", "policy", "names")
    NAME_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    TO_FIELD_NUMBER: _ClassVar[int]
    POLICY_FIELD_NUMBER: _ClassVar[int]
    NAMES_FIELD_NUMBER: _ClassVar[int]
    name: str
    message: bytes
    to: str
    policy: Policy
    names: str
    def __init__(self, name: _Optional[str] = ..., message: _Optional[bytes] = ..., to: _Optional[str] = ..., policy: _Optional[_Union[Policy, _Mapping]] = ..., names: _Optional[str] = ...) -> None: ...

class Retry(_message.Message):
    __slots__ = ("campaign", "policy", "outcomes")
    CAMPAIGN_FIELD_NUMBER: _ClassVar[int]
    POLICY_FIELD_NUMBER: _ClassVar[int]
    OUTCOMES_FIELD_NUMBER: _ClassVar[int]
    campaign: int
    policy: Policy
    outcomes: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, campaign: _Optional[int] = ..., policy: _Optional[_Union[Policy, _Mapping]] = ..., outcomes: _Optional[_Iterable[str]] = ...) -> None: ...

class Wait(_message.Message):
    __slots__ = ("campaign", "timeout_us")
    CAMPAIGN_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_US_FIELD_NUMBER: _ClassVar[int]
    campaign: int
    timeout_us: int
    def __init__(self, campaign: _Optional[int] = ..., timeout_us: _Optional[int] = ...) -> None: ...

class Cancel(_message.Message):
    __slots__ = ("campaign", "to", "abort")
    CAMPAIGN_FIELD_NUMBER: _ClassVar[int]
    TO_FIELD_NUMBER: _ClassVar[int]
    ABORT_FIELD_NUMBER: _ClassVar[int]
    campaign: int
    to: str
    abort: bool
    def __init__(self, campaign: _Optional[int] = ..., to: _Optional[str] = ..., abort: _Optional[bool] = ...) -> None: ...

class Upload(_message.Message):
    __slots__ = ("endpoint", "message", "names")
    ENDPOINT_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    NAMES_FIELD_NUMBER: _ClassVar[int]
    endpoint: str
    message: bytes
    names: str
    def __init__(self, endpoint: _Optional[str] = ..., message: _Optional[bytes] = ..., names: _Optional[str] = ...) -> None: ...

class Download(_message.Message):
    __slots__ = ("endpoint", "request", "size")
    ENDPOINT_FIELD_NUMBER: _ClassVar[int]
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    endpoint: str
    request: bool
    size: int
    def __init__(self, endpoint: _Optional[str] = ..., request: _Optional[bool] = ..., size: _Optional[int] = ...) -> None: ...
