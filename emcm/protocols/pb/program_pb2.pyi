from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Action(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    C1219_ACTION_NIL: _ClassVar[Action]
    C1219_ACTION_READ: _ClassVar[Action]
    C1219_ACTION_WRITE: _ClassVar[Action]
    C1219_ACTION_PROCEDURE: _ClassVar[Action]
    C1219_SET_TIME: _ClassVar[Action]
    C1219_DELAY: _ClassVar[Action]
    C1219_PATCH: _ClassVar[Action]
    C1219_READ_MODIFY_BITFIELD_WRITE: _ClassVar[Action]

class Verbosity(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    C1219_RSP_VERBOSITY_TYPE_NIL: _ClassVar[Verbosity]
    C1219_RSP_VERBOSITY_TYPE_MIN: _ClassVar[Verbosity]
    C1219_RSP_VERBOSITY_TYPE_FAILURE_DETAILS: _ClassVar[Verbosity]
    C1219_RSP_VERBOSITY_TYPE_MAX: _ClassVar[Verbosity]

class ActionType(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    C1219_ACTION_TYPE_NIL: _ClassVar[ActionType]
    C1219_ACTION_TYPE_PROGRAM_AND_READ: _ClassVar[ActionType]
    C1219_ACTION_TYPE_COMPATIBILITY_TEST: _ClassVar[ActionType]
    C1219_ACTION_TYPE_AUDIT_TEST: _ClassVar[ActionType]

class PatchType(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    C1219_PATCH_TYPE_NIL: _ClassVar[PatchType]
    C1219_PATCH_TYPE_LOCAL_TIME: _ClassVar[PatchType]

class TableType(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    NIL_TBL: _ClassVar[TableType]
    STD_TBL: _ClassVar[TableType]
    MFG_TBL: _ClassVar[TableType]

class ResultCode(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    RESULT_CODE_UNSET: _ClassVar[ResultCode]
    SUCCESS: _ClassVar[ResultCode]
    PROGRAM_SEQUENCE_OPERATION_DECODE_FAILURE: _ClassVar[ResultCode]
    PROGRAM_SEQUENCE_INVALID_OPERATION: _ClassVar[ResultCode]
    PROGRAM_SEQUENCE_VALIDATION_DECODE_FAILURE: _ClassVar[ResultCode]
    PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE: _ClassVar[ResultCode]
    PROGRAM_SEQUENCE_AUDIT_FAILURE: _ClassVar[ResultCode]
    PROGRAM_SEQUENCE_COMPLETED_WITH_OPERATION_LEVEL_FAILURE: _ClassVar[ResultCode]
    C1218_LINK_FAILURE: _ClassVar[ResultCode]
    PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED: _ClassVar[ResultCode]
    PROGRAM_SEQUENCE_TIME_EXPIRE: _ClassVar[ResultCode]
    PROGRAM_SEQUENCE_ABORTED: _ClassVar[ResultCode]
    PROGRAM_SEQUENCE_RESPONSE_TOO_LARGE: _ClassVar[ResultCode]

class FailureCause(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    FAILURE_CAUSE_UNSET: _ClassVar[FailureCause]
    PASSWORD_REFUSED: _ClassVar[FailureCause]
    PASSWORD_UNANSWERED: _ClassVar[FailureCause]
    ANOTHER_METER: _ClassVar[FailureCause]
    METER_UNIDENTIFIED: _ClassVar[FailureCause]
    INTERRUPTED: _ClassVar[FailureCause]

class ErrorCode(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ERROR_CODE_UNSET: _ClassVar[ErrorCode]
    C1219REQ_NVM_ACCESS_FAILURE: _ClassVar[ErrorCode]
    C1219RSP_NVM_ACCESS_FAILURE: _ClassVar[ErrorCode]
    C1219RSP_BUFFER_ALLOCATION_FAILURE: _ClassVar[ErrorCode]
    DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE: _ClassVar[ErrorCode]
    DL_RESUMABLE_STREAM_INVALID_MSG_ID: _ClassVar[ErrorCode]
    UL_RESUMABLE_STREAM_START_FAILURE: _ClassVar[ErrorCode]
C1219_ACTION_NIL: Action
C1219_ACTION_READ: Action
C1219_ACTION_WRITE: Action
C1219_ACTION_PROCEDURE: Action
C1219_SET_TIME: Action
C1219_DELAY: Action
C1219_PATCH: Action
C1219_READ_MODIFY_BITFIELD_WRITE: Action
C1219_RSP_VERBOSITY_TYPE_NIL: Verbosity
C1219_RSP_VERBOSITY_TYPE_MIN: Verbosity
C1219_RSP_VERBOSITY_TYPE_FAILURE_DETAILS: Verbosity
C1219_RSP_VERBOSITY_TYPE_MAX: Verbosity
C1219_ACTION_TYPE_NIL: ActionType
C1219_ACTION_TYPE_PROGRAM_AND_READ: ActionType
C1219_ACTION_TYPE_COMPATIBILITY_TEST: ActionType
C1219_ACTION_TYPE_AUDIT_TEST: ActionType
C1219_PATCH_TYPE_NIL: PatchType
C1219_PATCH_TYPE_LOCAL_TIME: PatchType
NIL_TBL: TableType
STD_TBL: TableType
MFG_TBL: TableType
RESULT_CODE_UNSET: ResultCode
SUCCESS: ResultCode
PROGRAM_SEQUENCE_OPERATION_DECODE_FAILURE: ResultCode
PROGRAM_SEQUENCE_INVALID_OPERATION: ResultCode
PROGRAM_SEQUENCE_VALIDATION_DECODE_FAILURE: ResultCode
PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE: ResultCode
PROGRAM_SEQUENCE_AUDIT_FAILURE: ResultCode
PROGRAM_SEQUENCE_COMPLETED_WITH_OPERATION_LEVEL_FAILURE: ResultCode
C1218_LINK_FAILURE: ResultCode
PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED: ResultCode
PROGRAM_SEQUENCE_TIME_EXPIRE: ResultCode
PROGRAM_SEQUENCE_ABORTED: ResultCode
PROGRAM_SEQUENCE_RESPONSE_TOO_LARGE: ResultCode
FAILURE_CAUSE_UNSET: FailureCause
PASSWORD_REFUSED: FailureCause
PASSWORD_UNANSWERED: FailureCause
ANOTHER_METER: FailureCause
METER_UNIDENTIFIED: FailureCause
INTERRUPTED: FailureCause
ERROR_CODE_UNSET: ErrorCode
C1219REQ_NVM_ACCESS_FAILURE: ErrorCode
C1219RSP_NVM_ACCESS_FAILURE: ErrorCode
C1219RSP_BUFFER_ALLOCATION_FAILURE: ErrorCode
DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE: ErrorCode
DL_RESUMABLE_STREAM_INVALID_MSG_ID: ErrorCode
UL_RESUMABLE_STREAM_START_FAILURE: ErrorCode

class Validation(_message.Message):
    __slots__ = ("isNot", "number", "rangeLower", "rangeUpper", "hexStringCompare", "hexBitFieldMask", "bitFieldValue")
    ISNOT_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    RANGELOWER_FIELD_NUMBER: _ClassVar[int]
    RANGEUPPER_FIELD_NUMBER: _ClassVar[int]
    HEXSTRINGCOMPARE_FIELD_NUMBER: _ClassVar[int]
    HEXBITFIELDMASK_FIELD_NUMBER: _ClassVar[int]
    BITFIELDVALUE_FIELD_NUMBER: _ClassVar[int]
    isNot: bool
    number: int
    rangeLower: int
    rangeUpper: int
    hexStringCompare: bytes
    hexBitFieldMask: int
    bitFieldValue: int
    def __init__(self, isNot: _Optional[bool] = ..., number: _Optional[int] = ..., rangeLower: _Optional[int] = ..., rangeUpper: _Optional[int] = ..., hexStringCompare: _Optional[bytes] = ..., hexBitFieldMask: _Optional[int] = ..., bitFieldValue: _Optional[int] = ...) -> None: ...

class Operation(_message.Message):
    __slots__ = ("action", "actionType", "patchType", "tableType", "tableNum", "isFull", "offset", "maxLength", "delayMsec", "hexBitFieldMask", "hexBitFieldValue", "tableData", "validation")
    ACTION_FIELD_NUMBER: _ClassVar[int]
    ACTIONTYPE_FIELD_NUMBER: _ClassVar[int]
    PATCHTYPE_FIELD_NUMBER: _ClassVar[int]
    TABLETYPE_FIELD_NUMBER: _ClassVar[int]
    TABLENUM_FIELD_NUMBER: _ClassVar[int]
    ISFULL_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    MAXLENGTH_FIELD_NUMBER: _ClassVar[int]
    DELAYMSEC_FIELD_NUMBER: _ClassVar[int]
    HEXBITFIELDMASK_FIELD_NUMBER: _ClassVar[int]
    HEXBITFIELDVALUE_FIELD_NUMBER: _ClassVar[int]
    TABLEDATA_FIELD_NUMBER: _ClassVar[int]
    VALIDATION_FIELD_NUMBER: _ClassVar[int]
    action: Action
    actionType: ActionType
    patchType: PatchType
    tableType: TableType
    tableNum: int
    isFull: bool
    offset: int
    maxLength: int
    delayMsec: int
    hexBitFieldMask: int
    hexBitFieldValue: int
    tableData: bytes
    validation: Validation
    def __init__(self, action: _Optional[_Union[Action, str]] = ..., actionType: _Optional[_Union[ActionType, str]] = ..., patchType: _Optional[_Union[PatchType, str]] = ..., tableType: _Optional[_Union[TableType, str]] = ..., tableNum: _Optional[int] = ..., isFull: _Optional[bool] = ..., offset: _Optional[int] = ..., maxLength: _Optional[int] = ..., delayMsec: _Optional[int] = ..., hexBitFieldMask: _Optional[int] = ..., hexBitFieldValue: _Optional[int] = ..., tableData: _Optional[bytes] = ..., validation: _Optional[_Union[Validation, _Mapping]] = ...) -> None: ...

class C1219Req(_message.Message):
    __slots__ = ("corrId", "startTime", "expiryTime", "numRetries", "rspVerbosityType", "retryDelay", "operations")
    CORRID_FIELD_NUMBER: _ClassVar[int]
    STARTTIME_FIELD_NUMBER: _ClassVar[int]
    EXPIRYTIME_FIELD_NUMBER: _ClassVar[int]
    NUMRETRIES_FIELD_NUMBER: _ClassVar[int]
    RSPVERBOSITYTYPE_FIELD_NUMBER: _ClassVar[int]
    RETRYDELAY_FIELD_NUMBER: _ClassVar[int]
    OPERATIONS_FIELD_NUMBER: _ClassVar[int]
    corrId: int
    startTime: int
    expiryTime: int
    numRetries: int
    rspVerbosityType: Verbosity
    retryDelay: int
    operations: _containers.RepeatedCompositeFieldContainer[Operation]
    def __init__(self, corrId: _Optional[int] = ..., startTime: _Optional[int] = ..., expiryTime: _Optional[int] = ..., numRetries: _Optional[int] = ..., rspVerbosityType: _Optional[_Union[Verbosity, str]] = ..., retryDelay: _Optional[int] = ..., operations: _Optional[_Iterable[_Union[Operation, _Mapping]]] = ...) -> None: ...

class Result(_message.Message):
    __slots__ = ("action", "actionType", "patchType", "tableType", "tableNum", "isFull", "offset", "maxLength", "c1218ResultCode", "C1219ProcedureResultCode", "C1219ProcedureRespRcd", "operationIndex", "tableData")
    ACTION_FIELD_NUMBER: _ClassVar[int]
    ACTIONTYPE_FIELD_NUMBER: _ClassVar[int]
    PATCHTYPE_FIELD_NUMBER: _ClassVar[int]
    TABLETYPE_FIELD_NUMBER: _ClassVar[int]
    TABLENUM_FIELD_NUMBER: _ClassVar[int]
    ISFULL_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    MAXLENGTH_FIELD_NUMBER: _ClassVar[int]
    C1218RESULTCODE_FIELD_NUMBER: _ClassVar[int]
    C1219PROCEDURERESULTCODE_FIELD_NUMBER: _ClassVar[int]
    C1219PROCEDURERESPRCD_FIELD_NUMBER: _ClassVar[int]
    OPERATIONINDEX_FIELD_NUMBER: _ClassVar[int]
    TABLEDATA_FIELD_NUMBER: _ClassVar[int]
    action: Action
    actionType: ActionType
    patchType: PatchType
    tableType: TableType
    tableNum: int
    isFull: bool
    offset: int
    maxLength: int
    c1218ResultCode: int
    C1219ProcedureResultCode: int
    C1219ProcedureRespRcd: bytes
    operationIndex: int
    tableData: bytes
    def __init__(self, action: _Optional[_Union[Action, str]] = ..., actionType: _Optional[_Union[ActionType, str]] = ..., patchType: _Optional[_Union[PatchType, str]] = ..., tableType: _Optional[_Union[TableType, str]] = ..., tableNum: _Optional[int] = ..., isFull: _Optional[bool] = ..., offset: _Optional[int] = ..., maxLength: _Optional[int] = ..., c1218ResultCode: _Optional[int] = ..., C1219ProcedureResultCode: _Optional[int] = ..., C1219ProcedureRespRcd: _Optional[bytes] = ..., operationIndex: _Optional[int] = ..., tableData: _Optional[bytes] = ...) -> None: ...

class C1219Rsp(_message.Message):
    __slots__ = ("corrId", "startTime", "rspVerbosityType", "results", "resultCode", "endTime", "numRetriesUsed", "failureCause", "meterMayHaveChanged")
    CORRID_FIELD_NUMBER: _ClassVar[int]
    STARTTIME_FIELD_NUMBER: _ClassVar[int]
    RSPVERBOSITYTYPE_FIELD_NUMBER: _ClassVar[int]
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    RESULTCODE_FIELD_NUMBER: _ClassVar[int]
    ENDTIME_FIELD_NUMBER: _ClassVar[int]
    NUMRETRIESUSED_FIELD_NUMBER: _ClassVar[int]
    FAILURECAUSE_FIELD_NUMBER: _ClassVar[int]
    METERMAYHAVECHANGED_FIELD_NUMBER: _ClassVar[int]
    corrId: int
    startTime: int
    rspVerbosityType: Verbosity
    results: _containers.RepeatedCompositeFieldContainer[Result]
    resultCode: ResultCode
    endTime: int
    numRetriesUsed: int
    failureCause: FailureCause
    meterMayHaveChanged: bool
    def __init__(self, corrId: _Optional[int] = ..., startTime: _Optional[int] = ..., rspVerbosityType: _Optional[_Union[Verbosity, str]] = ..., results: _Optional[_Iterable[_Union[Result, _Mapping]]] = ..., resultCode: _Optional[_Union[ResultCode, str]] = ..., endTime: _Optional[int] = ..., numRetriesUsed: _Optional[int] = ..., failureCause: _Optional[_Union[FailureCause, str]] = ..., meterMayHaveChanged: _Optional[bool] = ...) -> None: ...

class C1219AbortReq(_message.Message):
    __slots__ = ("corrId",)
    CORRID_FIELD_NUMBER: _ClassVar[int]
    corrId: int
    def __init__(self, corrId: _Optional[int] = ...) -> None: ...

class ErrorInd(_message.Message):
    __slots__ = ("code", "detail", "corrId")
    CODE_FIELD_NUMBER: _ClassVar[int]
    DETAIL_FIELD_NUMBER: _ClassVar[int]
    CORRID_FIELD_NUMBER: _ClassVar[int]
    code: ErrorCode
    detail: int
    corrId: int
    def __init__(self, code: _Optional[_Union[ErrorCode, str]] = ..., detail: _Optional[int] = ..., corrId: _Optional[int] = ...) -> None: ...
