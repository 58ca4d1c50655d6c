from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class DemandResets(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    NEVER: _ClassVar[DemandResets]
    DAILY: _ClassVar[DemandResets]
    MONTHLY: _ClassVar[DemandResets]

class Status(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    OK: _ClassVar[Status]
    SCHEDULED: _ClassVar[Status]
    REFUSED: _ClassVar[Status]
    FAILED: _ClassVar[Status]
    EXPIRED: _ClassVar[Status]
    REPLACED: _ClassVar[Status]
    UNDELIVERED: _ClassVar[Status]
    NO_RESPONSE: _ClassVar[Status]
    UNKNOWN: _ClassVar[Status]

class BootReason(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    START: _ClassVar[BootReason]
    POWER: _ClassVar[BootReason]
    CRASH: _ClassVar[BootReason]
    FIRMWARE: _ClassVar[BootReason]
    SYNC: _ClassVar[BootReason]
NEVER: DemandResets
DAILY: DemandResets
MONTHLY: DemandResets
OK: Status
SCHEDULED: Status
REFUSED: Status
FAILED: Status
EXPIRED: Status
REPLACED: Status
UNDELIVERED: Status
NO_RESPONSE: Status
UNKNOWN: Status
START: BootReason
POWER: BootReason
CRASH: BootReason
FIRMWARE: BootReason
SYNC: BootReason

class Request(_message.Message):
    __slots__ = ("id", "start", "end", "meterConfigReport", "endDeviceInfo", "setDataOrder", "handleError", "billing", "loadProfile", "powerQuality", "relay", "demandReset", "season", "priceSignal", "flagsRead", "flagsClear", "tableRead", "tableWrite", "deviceInfo", "crashRecord", "setting", "ping", "firmware")
    ID_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    METERCONFIGREPORT_FIELD_NUMBER: _ClassVar[int]
    ENDDEVICEINFO_FIELD_NUMBER: _ClassVar[int]
    SETDATAORDER_FIELD_NUMBER: _ClassVar[int]
    HANDLEERROR_FIELD_NUMBER: _ClassVar[int]
    BILLING_FIELD_NUMBER: _ClassVar[int]
    LOADPROFILE_FIELD_NUMBER: _ClassVar[int]
    POWERQUALITY_FIELD_NUMBER: _ClassVar[int]
    RELAY_FIELD_NUMBER: _ClassVar[int]
    DEMANDRESET_FIELD_NUMBER: _ClassVar[int]
    SEASON_FIELD_NUMBER: _ClassVar[int]
    PRICESIGNAL_FIELD_NUMBER: _ClassVar[int]
    FLAGSREAD_FIELD_NUMBER: _ClassVar[int]
    FLAGSCLEAR_FIELD_NUMBER: _ClassVar[int]
    TABLEREAD_FIELD_NUMBER: _ClassVar[int]
    TABLEWRITE_FIELD_NUMBER: _ClassVar[int]
    DEVICEINFO_FIELD_NUMBER: _ClassVar[int]
    CRASHRECORD_FIELD_NUMBER: _ClassVar[int]
    SETTING_FIELD_NUMBER: _ClassVar[int]
    PING_FIELD_NUMBER: _ClassVar[int]
    FIRMWARE_FIELD_NUMBER: _ClassVar[int]
    id: int
    start: int
    end: int
    meterConfigReport: Nothing
    endDeviceInfo: Nothing
    setDataOrder: SetDataOrderReq
    handleError: HandleErrorReq
    billing: BillingReq
    loadProfile: LoadProfileReq
    powerQuality: PowerQualityReq
    relay: RelayReq
    demandReset: DemandResetReq
    season: SeasonReq
    priceSignal: PriceSignalReq
    flagsRead: Nothing
    flagsClear: FlagsClearReq
    tableRead: TableReq
    tableWrite: TableReq
    deviceInfo: Nothing
    crashRecord: Nothing
    setting: SettingReq
    ping: Nothing
    firmware: FirmwareReq
    def __init__(self, id: _Optional[int] = ..., start: _Optional[int] = ..., end: _Optional[int] = ..., meterConfigReport: _Optional[_Union[Nothing, _Mapping]] = ..., endDeviceInfo: _Optional[_Union[Nothing, _Mapping]] = ..., setDataOrder: _Optional[_Union[SetDataOrderReq, _Mapping]] = ..., handleError: _Optional[_Union[HandleErrorReq, _Mapping]] = ..., billing: _Optional[_Union[BillingReq, _Mapping]] = ..., loadProfile: _Optional[_Union[LoadProfileReq, _Mapping]] = ..., powerQuality: _Optional[_Union[PowerQualityReq, _Mapping]] = ..., relay: _Optional[_Union[RelayReq, _Mapping]] = ..., demandReset: _Optional[_Union[DemandResetReq, _Mapping]] = ..., season: _Optional[_Union[SeasonReq, _Mapping]] = ..., priceSignal: _Optional[_Union[PriceSignalReq, _Mapping]] = ..., flagsRead: _Optional[_Union[Nothing, _Mapping]] = ..., flagsClear: _Optional[_Union[FlagsClearReq, _Mapping]] = ..., tableRead: _Optional[_Union[TableReq, _Mapping]] = ..., tableWrite: _Optional[_Union[TableReq, _Mapping]] = ..., deviceInfo: _Optional[_Union[Nothing, _Mapping]] = ..., crashRecord: _Optional[_Union[Nothing, _Mapping]] = ..., setting: _Optional[_Union[SettingReq, _Mapping]] = ..., ping: _Optional[_Union[Nothing, _Mapping]] = ..., firmware: _Optional[_Union[FirmwareReq, _Mapping]] = ...) -> None: ...

class Nothing(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class SetDataOrderReq(_message.Message):
    __slots__ = ("orderId", "hashCorrelationId", "order")
    ORDERID_FIELD_NUMBER: _ClassVar[int]
    HASHCORRELATIONID_FIELD_NUMBER: _ClassVar[int]
    ORDER_FIELD_NUMBER: _ClassVar[int]
    orderId: int
    hashCorrelationId: int
    order: DataOrder
    def __init__(self, orderId: _Optional[int] = ..., hashCorrelationId: _Optional[int] = ..., order: _Optional[_Union[DataOrder, _Mapping]] = ...) -> None: ...

class DataOrder(_message.Message):
    __slots__ = ("name", "spread", "billingPeriod", "billingAt", "billingFilter", "useSelfReadData", "demandReset", "demandResetDay", "fastBillingPeriod", "fastBillingFilter", "loadProfilePeriods", "powerQualityPeriod", "powerQualityFilter", "eventPeriod", "eventRecords", "flagPeriod")
    NAME_FIELD_NUMBER: _ClassVar[int]
    SPREAD_FIELD_NUMBER: _ClassVar[int]
    BILLINGPERIOD_FIELD_NUMBER: _ClassVar[int]
    BILLINGAT_FIELD_NUMBER: _ClassVar[int]
    BILLINGFILTER_FIELD_NUMBER: _ClassVar[int]
    USESELFREADDATA_FIELD_NUMBER: _ClassVar[int]
    DEMANDRESET_FIELD_NUMBER: _ClassVar[int]
    DEMANDRESETDAY_FIELD_NUMBER: _ClassVar[int]
    FASTBILLINGPERIOD_FIELD_NUMBER: _ClassVar[int]
    FASTBILLINGFILTER_FIELD_NUMBER: _ClassVar[int]
    LOADPROFILEPERIODS_FIELD_NUMBER: _ClassVar[int]
    POWERQUALITYPERIOD_FIELD_NUMBER: _ClassVar[int]
    POWERQUALITYFILTER_FIELD_NUMBER: _ClassVar[int]
    EVENTPERIOD_FIELD_NUMBER: _ClassVar[int]
    EVENTRECORDS_FIELD_NUMBER: _ClassVar[int]
    FLAGPERIOD_FIELD_NUMBER: _ClassVar[int]
    name: str
    spread: int
    billingPeriod: int
    billingAt: int
    billingFilter: _containers.RepeatedScalarFieldContainer[str]
    useSelfReadData: bool
    demandReset: DemandResets
    demandResetDay: int
    fastBillingPeriod: int
    fastBillingFilter: _containers.RepeatedScalarFieldContainer[str]
    loadProfilePeriods: _containers.RepeatedScalarFieldContainer[int]
    powerQualityPeriod: int
    powerQualityFilter: _containers.RepeatedScalarFieldContainer[str]
    eventPeriod: int
    eventRecords: int
    flagPeriod: int
    def __init__(self, name: _Optional[str] = ..., spread: _Optional[int] = ..., billingPeriod: _Optional[int] = ..., billingAt: _Optional[int] = ..., billingFilter: _Optional[_Iterable[str]] = ..., useSelfReadData: _Optional[bool] = ..., demandReset: _Optional[_Union[DemandResets, str]] = ..., demandResetDay: _Optional[int] = ..., fastBillingPeriod: _Optional[int] = ..., fastBillingFilter: _Optional[_Iterable[str]] = ..., loadProfilePeriods: _Optional[_Iterable[int]] = ..., powerQualityPeriod: _Optional[int] = ..., powerQualityFilter: _Optional[_Iterable[str]] = ..., eventPeriod: _Optional[int] = ..., eventRecords: _Optional[int] = ..., flagPeriod: _Optional[int] = ...) -> None: ...

class HandleErrorReq(_message.Message):
    __slots__ = ("cause",)
    CAUSE_FIELD_NUMBER: _ClassVar[int]
    cause: str
    def __init__(self, cause: _Optional[str] = ...) -> None: ...

class BillingReq(_message.Message):
    __slots__ = ("quantities",)
    QUANTITIES_FIELD_NUMBER: _ClassVar[int]
    quantities: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, quantities: _Optional[_Iterable[str]] = ...) -> None: ...

class LoadProfileReq(_message.Message):
    __slots__ = ("set", "after", "until", "fillsGap")
    SET_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    UNTIL_FIELD_NUMBER: _ClassVar[int]
    FILLSGAP_FIELD_NUMBER: _ClassVar[int]
    set: int
    after: int
    until: int
    fillsGap: bool
    def __init__(self, set: _Optional[int] = ..., after: _Optional[int] = ..., until: _Optional[int] = ..., fillsGap: _Optional[bool] = ...) -> None: ...

class PowerQualityReq(_message.Message):
    __slots__ = ("metrics", "phasors", "diagnostics")
    METRICS_FIELD_NUMBER: _ClassVar[int]
    PHASORS_FIELD_NUMBER: _ClassVar[int]
    DIAGNOSTICS_FIELD_NUMBER: _ClassVar[int]
    metrics: _containers.RepeatedScalarFieldContainer[str]
    phasors: bool
    diagnostics: bool
    def __init__(self, metrics: _Optional[_Iterable[str]] = ..., phasors: _Optional[bool] = ..., diagnostics: _Optional[bool] = ...) -> None: ...

class RelayReq(_message.Message):
    __slots__ = ("action", "relay")
    class Action(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        STATE: _ClassVar[RelayReq.Action]
        CONNECT: _ClassVar[RelayReq.Action]
        DISCONNECT: _ClassVar[RelayReq.Action]
        ARM: _ClassVar[RelayReq.Action]
    STATE: RelayReq.Action
    CONNECT: RelayReq.Action
    DISCONNECT: RelayReq.Action
    ARM: RelayReq.Action
    ACTION_FIELD_NUMBER: _ClassVar[int]
    RELAY_FIELD_NUMBER: _ClassVar[int]
    action: RelayReq.Action
    relay: int
    def __init__(self, action: _Optional[_Union[RelayReq.Action, str]] = ..., relay: _Optional[int] = ...) -> None: ...

class DemandResetReq(_message.Message):
    __slots__ = ("returnDemands",)
    RETURNDEMANDS_FIELD_NUMBER: _ClassVar[int]
    returnDemands: bool
    def __init__(self, returnDemands: _Optional[bool] = ...) -> None: ...

class SeasonReq(_message.Message):
    __slots__ = ("season",)
    SEASON_FIELD_NUMBER: _ClassVar[int]
    season: int
    def __init__(self, season: _Optional[int] = ...) -> None: ...

class PriceSignalReq(_message.Message):
    __slots__ = ("on",)
    ON_FIELD_NUMBER: _ClassVar[int]
    on: bool
    def __init__(self, on: _Optional[bool] = ...) -> None: ...

class FlagsClearReq(_message.Message):
    __slots__ = ("names",)
    NAMES_FIELD_NUMBER: _ClassVar[int]
    names: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, names: _Optional[_Iterable[str]] = ...) -> None: ...

class TableReq(_message.Message):
    __slots__ = ("table", "offset", "length", "data")
    TABLE_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    LENGTH_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    table: int
    offset: int
    length: int
    data: bytes
    def __init__(self, table: _Optional[int] = ..., offset: _Optional[int] = ..., length: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...

class SettingReq(_message.Message):
    __slots__ = ("name", "value")
    NAME_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    name: str
    value: int
    def __init__(self, name: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...

class FirmwareReq(_message.Message):
    __slots__ = ("version", "image", "sha256", "activateAt")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    IMAGE_FIELD_NUMBER: _ClassVar[int]
    SHA256_FIELD_NUMBER: _ClassVar[int]
    ACTIVATEAT_FIELD_NUMBER: _ClassVar[int]
    version: str
    image: bytes
    sha256: bytes
    activateAt: int
    def __init__(self, version: _Optional[str] = ..., image: _Optional[bytes] = ..., sha256: _Optional[bytes] = ..., activateAt: _Optional[int] = ...) -> None: ...

class Report(_message.Message):
    __slots__ = ("serial", "loadProfile", "billing", "boot", "meterConfigReport", "endDeviceInfo", "answer", "flags", "powerQuality", "powerQualityEvents", "meterCommErr", "appEvents", "crashRecord", "part")
    SERIAL_FIELD_NUMBER: _ClassVar[int]
    LOADPROFILE_FIELD_NUMBER: _ClassVar[int]
    BILLING_FIELD_NUMBER: _ClassVar[int]
    BOOT_FIELD_NUMBER: _ClassVar[int]
    METERCONFIGREPORT_FIELD_NUMBER: _ClassVar[int]
    ENDDEVICEINFO_FIELD_NUMBER: _ClassVar[int]
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    FLAGS_FIELD_NUMBER: _ClassVar[int]
    POWERQUALITY_FIELD_NUMBER: _ClassVar[int]
    POWERQUALITYEVENTS_FIELD_NUMBER: _ClassVar[int]
    METERCOMMERR_FIELD_NUMBER: _ClassVar[int]
    APPEVENTS_FIELD_NUMBER: _ClassVar[int]
    CRASHRECORD_FIELD_NUMBER: _ClassVar[int]
    PART_FIELD_NUMBER: _ClassVar[int]
    serial: int
    loadProfile: LoadProfileReport
    billing: BillingReport
    boot: BootInd
    meterConfigReport: MeterConfigReportRsp
    endDeviceInfo: EndDeviceInfoRsp
    answer: Answer
    flags: Flags
    powerQuality: PowerQualityReport
    powerQualityEvents: PowerQualityEvents
    meterCommErr: MeterCommErrInd
    appEvents: AppEventsInd
    crashRecord: CrashRecord
    part: Part
    def __init__(self, serial: _Optional[int] = ..., loadProfile: _Optional[_Union[LoadProfileReport, _Mapping]] = ..., billing: _Optional[_Union[BillingReport, _Mapping]] = ..., boot: _Optional[_Union[BootInd, _Mapping]] = ..., meterConfigReport: _Optional[_Union[MeterConfigReportRsp, _Mapping]] = ..., endDeviceInfo: _Optional[_Union[EndDeviceInfoRsp, _Mapping]] = ..., answer: _Optional[_Union[Answer, _Mapping]] = ..., flags: _Optional[_Union[Flags, _Mapping]] = ..., powerQuality: _Optional[_Union[PowerQualityReport, _Mapping]] = ..., powerQualityEvents: _Optional[_Union[PowerQualityEvents, _Mapping]] = ..., meterCommErr: _Optional[_Union[MeterCommErrInd, _Mapping]] = ..., appEvents: _Optional[_Union[AppEventsInd, _Mapping]] = ..., crashRecord: _Optional[_Union[CrashRecord, _Mapping]] = ..., part: _Optional[_Union[Part, _Mapping]] = ...) -> None: ...

class Part(_message.Message):
    __slots__ = ("index", "total", "content")
    INDEX_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    CONTENT_FIELD_NUMBER: _ClassVar[int]
    index: int
    total: int
    content: bytes
    def __init__(self, index: _Optional[int] = ..., total: _Optional[int] = ..., content: _Optional[bytes] = ...) -> None: ...

class Answer(_message.Message):
    __slots__ = ("id", "status", "reason", "command", "time", "billing", "loadProfile", "powerQuality", "flags", "deviceInfo", "crashRecord", "data", "values", "alsoCovered", "alsoCleared")
    class ValuesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    ID_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    COMMAND_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    BILLING_FIELD_NUMBER: _ClassVar[int]
    LOADPROFILE_FIELD_NUMBER: _ClassVar[int]
    POWERQUALITY_FIELD_NUMBER: _ClassVar[int]
    FLAGS_FIELD_NUMBER: _ClassVar[int]
    DEVICEINFO_FIELD_NUMBER: _ClassVar[int]
    CRASHRECORD_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    ALSOCOVERED_FIELD_NUMBER: _ClassVar[int]
    ALSOCLEARED_FIELD_NUMBER: _ClassVar[int]
    id: int
    status: Status
    reason: str
    command: str
    time: int
    billing: BillingReport
    loadProfile: LoadProfileReport
    powerQuality: PowerQualityReport
    flags: Flags
    deviceInfo: EndDeviceInfoRsp
    crashRecord: CrashRecord
    data: bytes
    values: _containers.ScalarMap[str, int]
    alsoCovered: Flags
    alsoCleared: Flags
    def __init__(self, id: _Optional[int] = ..., status: _Optional[_Union[Status, str]] = ..., reason: _Optional[str] = ..., command: _Optional[str] = ..., time: _Optional[int] = ..., billing: _Optional[_Union[BillingReport, _Mapping]] = ..., loadProfile: _Optional[_Union[LoadProfileReport, _Mapping]] = ..., powerQuality: _Optional[_Union[PowerQualityReport, _Mapping]] = ..., flags: _Optional[_Union[Flags, _Mapping]] = ..., deviceInfo: _Optional[_Union[EndDeviceInfoRsp, _Mapping]] = ..., crashRecord: _Optional[_Union[CrashRecord, _Mapping]] = ..., data: _Optional[bytes] = ..., values: _Optional[_Mapping[str, int]] = ..., alsoCovered: _Optional[_Union[Flags, _Mapping]] = ..., alsoCleared: _Optional[_Union[Flags, _Mapping]] = ...) -> None: ...

class Outage(_message.Message):
    __slots__ = ("failed", "restored")
    FAILED_FIELD_NUMBER: _ClassVar[int]
    RESTORED_FIELD_NUMBER: _ClassVar[int]
    failed: int
    restored: int
    def __init__(self, failed: _Optional[int] = ..., restored: _Optional[int] = ...) -> None: ...

class BootInd(_message.Message):
    __slots__ = ("reason", "flags", "outages", "endDeviceInfoHash", "hashCorrelationId", "meterDataReportHash", "needsHashAuthorized", "orderId", "since")
    REASON_FIELD_NUMBER: _ClassVar[int]
    FLAGS_FIELD_NUMBER: _ClassVar[int]
    OUTAGES_FIELD_NUMBER: _ClassVar[int]
    ENDDEVICEINFOHASH_FIELD_NUMBER: _ClassVar[int]
    HASHCORRELATIONID_FIELD_NUMBER: _ClassVar[int]
    METERDATAREPORTHASH_FIELD_NUMBER: _ClassVar[int]
    NEEDSHASHAUTHORIZED_FIELD_NUMBER: _ClassVar[int]
    ORDERID_FIELD_NUMBER: _ClassVar[int]
    SINCE_FIELD_NUMBER: _ClassVar[int]
    reason: BootReason
    flags: Flags
    outages: _containers.RepeatedCompositeFieldContainer[Outage]
    endDeviceInfoHash: int
    hashCorrelationId: int
    meterDataReportHash: bytes
    needsHashAuthorized: bool
    orderId: int
    since: int
    def __init__(self, reason: _Optional[_Union[BootReason, str]] = ..., flags: _Optional[_Union[Flags, _Mapping]] = ..., outages: _Optional[_Iterable[_Union[Outage, _Mapping]]] = ..., endDeviceInfoHash: _Optional[int] = ..., hashCorrelationId: _Optional[int] = ..., meterDataReportHash: _Optional[bytes] = ..., needsHashAuthorized: _Optional[bool] = ..., orderId: _Optional[int] = ..., since: _Optional[int] = ...) -> None: ...

class EndDeviceInfoRsp(_message.Message):
    __slots__ = ("endDeviceInfoHash", "manufacturer", "model", "hardware", "firmware", "serial", "endpointFirmware")
    ENDDEVICEINFOHASH_FIELD_NUMBER: _ClassVar[int]
    MANUFACTURER_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    HARDWARE_FIELD_NUMBER: _ClassVar[int]
    FIRMWARE_FIELD_NUMBER: _ClassVar[int]
    SERIAL_FIELD_NUMBER: _ClassVar[int]
    ENDPOINTFIRMWARE_FIELD_NUMBER: _ClassVar[int]
    endDeviceInfoHash: int
    manufacturer: str
    model: str
    hardware: str
    firmware: str
    serial: str
    endpointFirmware: str
    def __init__(self, endDeviceInfoHash: _Optional[int] = ..., manufacturer: _Optional[str] = ..., model: _Optional[str] = ..., hardware: _Optional[str] = ..., firmware: _Optional[str] = ..., serial: _Optional[str] = ..., endpointFirmware: _Optional[str] = ...) -> None: ...

class Quantity(_message.Message):
    __slots__ = ("role", "uom", "multiplier", "divisor", "offset")
    class Role(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        SUMMATION: _ClassVar[Quantity.Role]
        MAXIMUM: _ClassVar[Quantity.Role]
        MINIMUM: _ClassVar[Quantity.Role]
        CUMULATIVE: _ClassVar[Quantity.Role]
        CONTINUOUS: _ClassVar[Quantity.Role]
        COINCIDENT: _ClassVar[Quantity.Role]
        INTERVAL: _ClassVar[Quantity.Role]
    SUMMATION: Quantity.Role
    MAXIMUM: Quantity.Role
    MINIMUM: Quantity.Role
    CUMULATIVE: Quantity.Role
    CONTINUOUS: Quantity.Role
    COINCIDENT: Quantity.Role
    INTERVAL: Quantity.Role
    ROLE_FIELD_NUMBER: _ClassVar[int]
    UOM_FIELD_NUMBER: _ClassVar[int]
    MULTIPLIER_FIELD_NUMBER: _ClassVar[int]
    DIVISOR_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    role: Quantity.Role
    uom: int
    multiplier: str
    divisor: int
    offset: str
    def __init__(self, role: _Optional[_Union[Quantity.Role, str]] = ..., uom: _Optional[int] = ..., multiplier: _Optional[str] = ..., divisor: _Optional[int] = ..., offset: _Optional[str] = ...) -> None: ...

class LoadProfileSet(_message.Message):
    __slots__ = ("set", "interval", "channels")
    SET_FIELD_NUMBER: _ClassVar[int]
    INTERVAL_FIELD_NUMBER: _ClassVar[int]
    CHANNELS_FIELD_NUMBER: _ClassVar[int]
    set: int
    interval: int
    channels: _containers.RepeatedCompositeFieldContainer[Quantity]
    def __init__(self, set: _Optional[int] = ..., interval: _Optional[int] = ..., channels: _Optional[_Iterable[_Union[Quantity, _Mapping]]] = ...) -> None: ...

class MeterConfigReportRsp(_message.Message):
    __slots__ = ("meterDataReportHash", "meterType", "mode", "registers", "tiers", "sets", "rollover")
    METERDATAREPORTHASH_FIELD_NUMBER: _ClassVar[int]
    METERTYPE_FIELD_NUMBER: _ClassVar[int]
    MODE_FIELD_NUMBER: _ClassVar[int]
    REGISTERS_FIELD_NUMBER: _ClassVar[int]
    TIERS_FIELD_NUMBER: _ClassVar[int]
    SETS_FIELD_NUMBER: _ClassVar[int]
    ROLLOVER_FIELD_NUMBER: _ClassVar[int]
    meterDataReportHash: bytes
    meterType: str
    mode: str
    registers: _containers.RepeatedCompositeFieldContainer[Quantity]
    tiers: int
    sets: _containers.RepeatedCompositeFieldContainer[LoadProfileSet]
    rollover: str
    def __init__(self, meterDataReportHash: _Optional[bytes] = ..., meterType: _Optional[str] = ..., mode: _Optional[str] = ..., registers: _Optional[_Iterable[_Union[Quantity, _Mapping]]] = ..., tiers: _Optional[int] = ..., sets: _Optional[_Iterable[_Union[LoadProfileSet, _Mapping]]] = ..., rollover: _Optional[str] = ...) -> None: ...

class Block(_message.Message):
    __slots__ = ("tier", "digits", "exponents", "peakAges")
    TIER_FIELD_NUMBER: _ClassVar[int]
    DIGITS_FIELD_NUMBER: _ClassVar[int]
    EXPONENTS_FIELD_NUMBER: _ClassVar[int]
    PEAKAGES_FIELD_NUMBER: _ClassVar[int]
    tier: int
    digits: _containers.RepeatedScalarFieldContainer[int]
    exponents: _containers.RepeatedScalarFieldContainer[int]
    peakAges: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, tier: _Optional[int] = ..., digits: _Optional[_Iterable[int]] = ..., exponents: _Optional[_Iterable[int]] = ..., peakAges: _Optional[_Iterable[int]] = ...) -> None: ...

class BillingReport(_message.Message):
    __slots__ = ("orderId", "time", "kind", "picked", "blocks", "resetResult", "previous")
    class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        SCHEDULED: _ClassVar[BillingReport.Kind]
        FAST: _ClassVar[BillingReport.Kind]
        ON_DEMAND: _ClassVar[BillingReport.Kind]
        BEFORE_RESET: _ClassVar[BillingReport.Kind]
    SCHEDULED: BillingReport.Kind
    FAST: BillingReport.Kind
    ON_DEMAND: BillingReport.Kind
    BEFORE_RESET: BillingReport.Kind
    ORDERID_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    PICKED_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    RESETRESULT_FIELD_NUMBER: _ClassVar[int]
    PREVIOUS_FIELD_NUMBER: _ClassVar[int]
    orderId: int
    time: int
    kind: BillingReport.Kind
    picked: _containers.RepeatedScalarFieldContainer[int]
    blocks: _containers.RepeatedCompositeFieldContainer[Block]
    resetResult: int
    previous: BillingReport
    def __init__(self, orderId: _Optional[int] = ..., time: _Optional[int] = ..., kind: _Optional[_Union[BillingReport.Kind, str]] = ..., picked: _Optional[_Iterable[int]] = ..., blocks: _Optional[_Iterable[_Union[Block, _Mapping]]] = ..., resetResult: _Optional[int] = ..., previous: _Optional[_Union[BillingReport, _Mapping]] = ...) -> None: ...

class Interval(_message.Message):
    __slots__ = ("back", "digits", "exponents", "status", "channelStatus")
    BACK_FIELD_NUMBER: _ClassVar[int]
    DIGITS_FIELD_NUMBER: _ClassVar[int]
    EXPONENTS_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    CHANNELSTATUS_FIELD_NUMBER: _ClassVar[int]
    back: int
    digits: _containers.RepeatedScalarFieldContainer[int]
    exponents: _containers.RepeatedScalarFieldContainer[int]
    status: int
    channelStatus: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, back: _Optional[int] = ..., digits: _Optional[_Iterable[int]] = ..., exponents: _Optional[_Iterable[int]] = ..., status: _Optional[int] = ..., channelStatus: _Optional[_Iterable[int]] = ...) -> None: ...

class LoadProfileReport(_message.Message):
    __slots__ = ("orderId", "time", "set", "intervals")
    ORDERID_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    SET_FIELD_NUMBER: _ClassVar[int]
    INTERVALS_FIELD_NUMBER: _ClassVar[int]
    orderId: int
    time: int
    set: int
    intervals: _containers.RepeatedCompositeFieldContainer[Interval]
    def __init__(self, orderId: _Optional[int] = ..., time: _Optional[int] = ..., set: _Optional[int] = ..., intervals: _Optional[_Iterable[_Union[Interval, _Mapping]]] = ...) -> None: ...

class Relay(_message.Message):
    __slots__ = ("requested", "output", "sensed", "open", "armed")
    REQUESTED_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_FIELD_NUMBER: _ClassVar[int]
    SENSED_FIELD_NUMBER: _ClassVar[int]
    OPEN_FIELD_NUMBER: _ClassVar[int]
    ARMED_FIELD_NUMBER: _ClassVar[int]
    requested: int
    output: int
    sensed: int
    open: bool
    armed: bool
    def __init__(self, requested: _Optional[int] = ..., output: _Optional[int] = ..., sensed: _Optional[int] = ..., open: _Optional[bool] = ..., armed: _Optional[bool] = ...) -> None: ...

class Flags(_message.Message):
    __slots__ = ("time", "standard", "manufacturer", "extra", "relays", "meterType")
    TIME_FIELD_NUMBER: _ClassVar[int]
    STANDARD_FIELD_NUMBER: _ClassVar[int]
    MANUFACTURER_FIELD_NUMBER: _ClassVar[int]
    EXTRA_FIELD_NUMBER: _ClassVar[int]
    RELAYS_FIELD_NUMBER: _ClassVar[int]
    METERTYPE_FIELD_NUMBER: _ClassVar[int]
    time: int
    standard: int
    manufacturer: bytes
    extra: int
    relays: _containers.RepeatedCompositeFieldContainer[Relay]
    meterType: str
    def __init__(self, time: _Optional[int] = ..., standard: _Optional[int] = ..., manufacturer: _Optional[bytes] = ..., extra: _Optional[int] = ..., relays: _Optional[_Iterable[_Union[Relay, _Mapping]]] = ..., meterType: _Optional[str] = ...) -> None: ...

class Metric(_message.Message):
    __slots__ = ("code", "values")
    CODE_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    code: int
    values: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, code: _Optional[int] = ..., values: _Optional[_Iterable[int]] = ...) -> None: ...

class PowerQualityReport(_message.Message):
    __slots__ = ("time", "metrics", "diagnostics")
    TIME_FIELD_NUMBER: _ClassVar[int]
    METRICS_FIELD_NUMBER: _ClassVar[int]
    DIAGNOSTICS_FIELD_NUMBER: _ClassVar[int]
    time: int
    metrics: _containers.RepeatedCompositeFieldContainer[Metric]
    diagnostics: int
    def __init__(self, time: _Optional[int] = ..., metrics: _Optional[_Iterable[_Union[Metric, _Mapping]]] = ..., diagnostics: _Optional[int] = ...) -> None: ...

class PowerQualityEvent(_message.Message):
    __slots__ = ("code", "time", "cycles", "decivolts", "deciamps")
    CODE_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    CYCLES_FIELD_NUMBER: _ClassVar[int]
    DECIVOLTS_FIELD_NUMBER: _ClassVar[int]
    DECIAMPS_FIELD_NUMBER: _ClassVar[int]
    code: int
    time: int
    cycles: int
    decivolts: _containers.RepeatedScalarFieldContainer[int]
    deciamps: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, code: _Optional[int] = ..., time: _Optional[int] = ..., cycles: _Optional[int] = ..., decivolts: _Optional[_Iterable[int]] = ..., deciamps: _Optional[_Iterable[int]] = ...) -> None: ...

class Momentaries(_message.Message):
    __slots__ = ("count", "total", "firstTime", "firstInterruptions")
    COUNT_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    FIRSTTIME_FIELD_NUMBER: _ClassVar[int]
    FIRSTINTERRUPTIONS_FIELD_NUMBER: _ClassVar[int]
    count: int
    total: int
    firstTime: int
    firstInterruptions: int
    def __init__(self, count: _Optional[int] = ..., total: _Optional[int] = ..., firstTime: _Optional[int] = ..., firstInterruptions: _Optional[int] = ...) -> None: ...

class PowerQualityEvents(_message.Message):
    __slots__ = ("time", "counts", "records", "hasLog", "momentaries")
    class CountsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    TIME_FIELD_NUMBER: _ClassVar[int]
    COUNTS_FIELD_NUMBER: _ClassVar[int]
    RECORDS_FIELD_NUMBER: _ClassVar[int]
    HASLOG_FIELD_NUMBER: _ClassVar[int]
    MOMENTARIES_FIELD_NUMBER: _ClassVar[int]
    time: int
    counts: _containers.ScalarMap[int, int]
    records: _containers.RepeatedCompositeFieldContainer[PowerQualityEvent]
    hasLog: bool
    momentaries: Momentaries
    def __init__(self, time: _Optional[int] = ..., counts: _Optional[_Mapping[int, int]] = ..., records: _Optional[_Iterable[_Union[PowerQualityEvent, _Mapping]]] = ..., hasLog: _Optional[bool] = ..., momentaries: _Optional[_Union[Momentaries, _Mapping]] = ...) -> None: ...

class MeterCommErrInd(_message.Message):
    __slots__ = ("time", "cause")
    TIME_FIELD_NUMBER: _ClassVar[int]
    CAUSE_FIELD_NUMBER: _ClassVar[int]
    time: int
    cause: str
    def __init__(self, time: _Optional[int] = ..., cause: _Optional[str] = ...) -> None: ...

class AppEventsInd(_message.Message):
    __slots__ = ("time", "event", "detail")
    TIME_FIELD_NUMBER: _ClassVar[int]
    EVENT_FIELD_NUMBER: _ClassVar[int]
    DETAIL_FIELD_NUMBER: _ClassVar[int]
    time: int
    event: str
    detail: str
    def __init__(self, time: _Optional[int] = ..., event: _Optional[str] = ..., detail: _Optional[str] = ...) -> None: ...

class CrashRecord(_message.Message):
    __slots__ = ("time", "cause")
    TIME_FIELD_NUMBER: _ClassVar[int]
    CAUSE_FIELD_NUMBER: _ClassVar[int]
    time: int
    cause: str
    def __init__(self, time: _Optional[int] = ..., cause: _Optional[str] = ...) -> None: ...

class Authority(_message.Message):
    __slots__ = ("hash", "correlationId", "authorised", "orderId", "order", "since", "changed", "began")
    HASH_FIELD_NUMBER: _ClassVar[int]
    CORRELATIONID_FIELD_NUMBER: _ClassVar[int]
    AUTHORISED_FIELD_NUMBER: _ClassVar[int]
    ORDERID_FIELD_NUMBER: _ClassVar[int]
    ORDER_FIELD_NUMBER: _ClassVar[int]
    SINCE_FIELD_NUMBER: _ClassVar[int]
    CHANGED_FIELD_NUMBER: _ClassVar[int]
    BEGAN_FIELD_NUMBER: _ClassVar[int]
    hash: bytes
    correlationId: int
    authorised: bool
    orderId: int
    order: DataOrder
    since: int
    changed: bool
    began: int
    def __init__(self, hash: _Optional[bytes] = ..., correlationId: _Optional[int] = ..., authorised: _Optional[bool] = ..., orderId: _Optional[int] = ..., order: _Optional[_Union[DataOrder, _Mapping]] = ..., since: _Optional[int] = ..., changed: _Optional[bool] = ..., began: _Optional[int] = ...) -> None: ...

class BillingState(_message.Message):
    __slots__ = ("done", "delivered", "resetting", "resetCount", "held", "since", "lastRead", "newestSent", "deliveredAt")
    class DeliveredEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    DONE_FIELD_NUMBER: _ClassVar[int]
    DELIVERED_FIELD_NUMBER: _ClassVar[int]
    RESETTING_FIELD_NUMBER: _ClassVar[int]
    RESETCOUNT_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    SINCE_FIELD_NUMBER: _ClassVar[int]
    LASTREAD_FIELD_NUMBER: _ClassVar[int]
    NEWESTSENT_FIELD_NUMBER: _ClassVar[int]
    DELIVEREDAT_FIELD_NUMBER: _ClassVar[int]
    done: int
    delivered: _containers.ScalarMap[int, int]
    resetting: BillingReport
    resetCount: int
    held: _containers.RepeatedCompositeFieldContainer[BillingReport]
    since: int
    lastRead: BillingReport
    newestSent: int
    deliveredAt: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, done: _Optional[int] = ..., delivered: _Optional[_Mapping[int, int]] = ..., resetting: _Optional[_Union[BillingReport, _Mapping]] = ..., resetCount: _Optional[int] = ..., held: _Optional[_Iterable[_Union[BillingReport, _Mapping]]] = ..., since: _Optional[int] = ..., lastRead: _Optional[_Union[BillingReport, _Mapping]] = ..., newestSent: _Optional[int] = ..., deliveredAt: _Optional[_Iterable[int]] = ...) -> None: ...

class Anchor(_message.Message):
    __slots__ = ("sequence", "first", "floor", "count", "stamp", "status", "skip")
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    FIRST_FIELD_NUMBER: _ClassVar[int]
    FLOOR_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    SKIP_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    first: int
    floor: int
    count: int
    stamp: int
    status: int
    skip: int
    def __init__(self, sequence: _Optional[int] = ..., first: _Optional[int] = ..., floor: _Optional[int] = ..., count: _Optional[int] = ..., stamp: _Optional[int] = ..., status: _Optional[int] = ..., skip: _Optional[int] = ...) -> None: ...

class Anchors(_message.Message):
    __slots__ = ("blocks",)
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    blocks: _containers.RepeatedCompositeFieldContainer[Anchor]
    def __init__(self, blocks: _Optional[_Iterable[_Union[Anchor, _Mapping]]] = ...) -> None: ...

class SentMap(_message.Message):
    __slots__ = ("since", "newest", "unsent", "dueAfter")
    SINCE_FIELD_NUMBER: _ClassVar[int]
    NEWEST_FIELD_NUMBER: _ClassVar[int]
    UNSENT_FIELD_NUMBER: _ClassVar[int]
    DUEAFTER_FIELD_NUMBER: _ClassVar[int]
    since: int
    newest: int
    unsent: bytes
    dueAfter: int
    def __init__(self, since: _Optional[int] = ..., newest: _Optional[int] = ..., unsent: _Optional[bytes] = ..., dueAfter: _Optional[int] = ...) -> None: ...

class Slot(_message.Message):
    __slots__ = ("request", "attempted", "resetCount", "before", "earlier", "returnAt")
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    ATTEMPTED_FIELD_NUMBER: _ClassVar[int]
    RESETCOUNT_FIELD_NUMBER: _ClassVar[int]
    BEFORE_FIELD_NUMBER: _ClassVar[int]
    EARLIER_FIELD_NUMBER: _ClassVar[int]
    RETURNAT_FIELD_NUMBER: _ClassVar[int]
    request: Request
    attempted: bool
    resetCount: int
    before: BillingReport
    earlier: int
    returnAt: int
    def __init__(self, request: _Optional[_Union[Request, _Mapping]] = ..., attempted: _Optional[bool] = ..., resetCount: _Optional[int] = ..., before: _Optional[_Union[BillingReport, _Mapping]] = ..., earlier: _Optional[int] = ..., returnAt: _Optional[int] = ...) -> None: ...

class Unconfirmed(_message.Message):
    __slots__ = ("request", "serial")
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    SERIAL_FIELD_NUMBER: _ClassVar[int]
    request: Request
    serial: str
    def __init__(self, request: _Optional[_Union[Request, _Mapping]] = ..., serial: _Optional[str] = ...) -> None: ...

class LogCursor(_message.Message):
    __slots__ = ("sequence", "counters")
    class CountersEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    COUNTERS_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    counters: _containers.ScalarMap[int, int]
    def __init__(self, sequence: _Optional[int] = ..., counters: _Optional[_Mapping[int, int]] = ...) -> None: ...

class PowerState(_message.Message):
    __slots__ = ("outages", "momentaries", "failedUs", "interruptedUs", "interruptions", "sustained")
    OUTAGES_FIELD_NUMBER: _ClassVar[int]
    MOMENTARIES_FIELD_NUMBER: _ClassVar[int]
    FAILEDUS_FIELD_NUMBER: _ClassVar[int]
    INTERRUPTEDUS_FIELD_NUMBER: _ClassVar[int]
    INTERRUPTIONS_FIELD_NUMBER: _ClassVar[int]
    SUSTAINED_FIELD_NUMBER: _ClassVar[int]
    outages: _containers.RepeatedCompositeFieldContainer[Outage]
    momentaries: Momentaries
    failedUs: int
    interruptedUs: int
    interruptions: int
    sustained: bool
    def __init__(self, outages: _Optional[_Iterable[_Union[Outage, _Mapping]]] = ..., momentaries: _Optional[_Union[Momentaries, _Mapping]] = ..., failedUs: _Optional[int] = ..., interruptedUs: _Optional[int] = ..., interruptions: _Optional[int] = ..., sustained: _Optional[bool] = ...) -> None: ...

class FirmwareState(_message.Message):
    __slots__ = ("version", "staged", "stagedVersion", "activateAt", "id")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    STAGED_FIELD_NUMBER: _ClassVar[int]
    STAGEDVERSION_FIELD_NUMBER: _ClassVar[int]
    ACTIVATEAT_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    version: str
    staged: bytes
    stagedVersion: str
    activateAt: int
    id: int
    def __init__(self, version: _Optional[str] = ..., staged: _Optional[bytes] = ..., stagedVersion: _Optional[str] = ..., activateAt: _Optional[int] = ..., id: _Optional[int] = ...) -> None: ...

class Values(_message.Message):
    __slots__ = ("values",)
    class ValuesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    VALUES_FIELD_NUMBER: _ClassVar[int]
    values: _containers.ScalarMap[str, int]
    def __init__(self, values: _Optional[_Mapping[str, int]] = ...) -> None: ...

class Spans(_message.Message):
    __slots__ = ("edges",)
    EDGES_FIELD_NUMBER: _ClassVar[int]
    edges: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, edges: _Optional[_Iterable[int]] = ...) -> None: ...

class Installation(_message.Message):
    __slots__ = ("since", "serial")
    SINCE_FIELD_NUMBER: _ClassVar[int]
    SERIAL_FIELD_NUMBER: _ClassVar[int]
    since: int
    serial: str
    def __init__(self, since: _Optional[int] = ..., serial: _Optional[str] = ...) -> None: ...

class MeterRecord(_message.Message):
    __slots__ = ("device", "installations", "marriedTo", "chosen", "hash", "orderId", "correlationId", "serials", "held", "lastFast", "outages", "flagsTime", "filedAs", "unsettled")
    class SerialsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    class HeldEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: Spans
        def __init__(self, key: _Optional[int] = ..., value: _Optional[_Union[Spans, _Mapping]] = ...) -> None: ...
    DEVICE_FIELD_NUMBER: _ClassVar[int]
    INSTALLATIONS_FIELD_NUMBER: _ClassVar[int]
    MARRIEDTO_FIELD_NUMBER: _ClassVar[int]
    CHOSEN_FIELD_NUMBER: _ClassVar[int]
    HASH_FIELD_NUMBER: _ClassVar[int]
    ORDERID_FIELD_NUMBER: _ClassVar[int]
    CORRELATIONID_FIELD_NUMBER: _ClassVar[int]
    SERIALS_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    LASTFAST_FIELD_NUMBER: _ClassVar[int]
    OUTAGES_FIELD_NUMBER: _ClassVar[int]
    FLAGSTIME_FIELD_NUMBER: _ClassVar[int]
    FILEDAS_FIELD_NUMBER: _ClassVar[int]
    UNSETTLED_FIELD_NUMBER: _ClassVar[int]
    device: EndDeviceInfoRsp
    installations: _containers.RepeatedCompositeFieldContainer[Installation]
    marriedTo: str
    chosen: DataOrder
    hash: bytes
    orderId: int
    correlationId: int
    serials: _containers.ScalarMap[int, int]
    held: _containers.MessageMap[int, Spans]
    lastFast: BillingReport
    outages: _containers.RepeatedCompositeFieldContainer[Outage]
    flagsTime: int
    filedAs: str
    unsettled: bool
    def __init__(self, device: _Optional[_Union[EndDeviceInfoRsp, _Mapping]] = ..., installations: _Optional[_Iterable[_Union[Installation, _Mapping]]] = ..., marriedTo: _Optional[str] = ..., chosen: _Optional[_Union[DataOrder, _Mapping]] = ..., hash: _Optional[bytes] = ..., orderId: _Optional[int] = ..., correlationId: _Optional[int] = ..., serials: _Optional[_Mapping[int, int]] = ..., held: _Optional[_Mapping[int, Spans]] = ..., lastFast: _Optional[_Union[BillingReport, _Mapping]] = ..., outages: _Optional[_Iterable[_Union[Outage, _Mapping]]] = ..., flagsTime: _Optional[int] = ..., filedAs: _Optional[str] = ..., unsettled: _Optional[bool] = ...) -> None: ...

class Call(_message.Message):
    __slots__ = ("to", "timeoutUs", "request", "order", "showOrder", "pressButton", "marry")
    TO_FIELD_NUMBER: _ClassVar[int]
    TIMEOUTUS_FIELD_NUMBER: _ClassVar[int]
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    ORDER_FIELD_NUMBER: _ClassVar[int]
    SHOWORDER_FIELD_NUMBER: _ClassVar[int]
    PRESSBUTTON_FIELD_NUMBER: _ClassVar[int]
    MARRY_FIELD_NUMBER: _ClassVar[int]
    to: str
    timeoutUs: int
    request: Request
    order: DataOrder
    showOrder: Nothing
    pressButton: Nothing
    marry: Marriage
    def __init__(self, to: _Optional[str] = ..., timeoutUs: _Optional[int] = ..., request: _Optional[_Union[Request, _Mapping]] = ..., order: _Optional[_Union[DataOrder, _Mapping]] = ..., showOrder: _Optional[_Union[Nothing, _Mapping]] = ..., pressButton: _Optional[_Union[Nothing, _Mapping]] = ..., marry: _Optional[_Union[Marriage, _Mapping]] = ...) -> None: ...

class Marriage(_message.Message):
    __slots__ = ("serial",)
    SERIAL_FIELD_NUMBER: _ClassVar[int]
    serial: str
    def __init__(self, serial: _Optional[str] = ...) -> None: ...
