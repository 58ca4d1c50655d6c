"""What is known of each vendor's meters, beyond the standard. ST1's manufacturer and model choose one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from emcm.protocols.c1219.ids import MANUFACTURER as MFG


class FlagBytes(NamedTuple):
    """Bytes of a vendor's table that hold flags. They go into `pb.Flags.extra`, from `first_bit` up."""

    table: int
    offset: int
    size: int
    first_bit: int
    # Which of their bits count.
    mask: int = -1


@dataclass(frozen=True, slots=True, eq=False)
class VendorDialect:
    """The tables, procedures and habits of one model of meter. What the model lacks is None, or empty."""

    name: str
    # The layout files that declare its tables.
    layouts: tuple[str, ...] = ()
    # The table whose first byte is an index into `MODES`.
    mode_table: int | None = None

    # Power. Whether zero crossings or Vin tell an outage from a reset of the meter.
    has_secondary_signal: bool = False
    # Whether a reset of the meter pulses its power fail signal.
    pulses_on_reset: bool = False

    # Relays. How many of ST112's control points are relays, and how many a command may switch. None is all.
    relays: int | None = None
    switchable: int | None = None
    # The procedure that arms a relay.
    arm: int | None = None

    # Flags beyond ST3's: where they are, their names by bit, and the procedure that clears them.
    flags: tuple[FlagBytes, ...] = ()
    flag_names: Mapping[int, str] = field(default_factory=dict)
    clear_flags: int | None = None

    # The price signal: the procedure that sets it, and the table whose first byte shows it.
    price_signal: int | None = None
    price_table: int | None = None
    # Whether it also works in time-of-use mode.
    price_with_tou: bool = False

    # Power quality. The tables of present measurements, of phasors, and of the bits in `DIAGNOSTICS`.
    metrics: tuple[int, ...] = ()
    phasors: int | None = None
    diagnostics: int | None = None
    # The table that counts events, for a meter that does not log them.
    counters: int | None = None
    # The table that logs events, and the table that says whether logging is on.
    log: int | None = None
    log_switch: int | None = None
    # The procedure to call before the log is read, and the procedure that marks its entries as read.
    snapshot: int | None = None
    log_read: int | None = None


def _bit_names(first: int, names: str) -> dict[int, str]:
    """Number the words of `names` as bits, from `first` up. A `-` stands for a bit that has no name."""
    return {bit: name for bit, name in enumerate(names.split(), first) if name != "-"}


# What a meter may be programmed to record: demand, demand and a load profile, or time of use.
MODES = ("demand", "demand-lp", "tou")
# The bits of ST3's ED_STD_STATUS1.
STANDARD_FLAGS = _bit_names(
    0,
    "unprogrammed configuration_error self_check_error ram_failure rom_failure memory_failure clock_error"
    " measurement_error low_battery low_potential demand_overload power_failure tamper reverse_rotation",
)
DIAGNOSTICS = _bit_names(
    0,
    "cross_phase voltage_imbalance inactive_current phase_angle distortion under_voltage over_voltage"
    " high_neutral_current",
)

UNKNOWN = VendorDialect("unknown")
_GENERIC = VendorDialect("generic")
_KV2C = VendorDialect(
    "kv2c",
    layouts=("common", "kv2c"),
    mode_table=MFG | 0,
    has_secondary_signal=True,
    relays=0,
    switchable=0,
    flags=(FlagBytes(MFG | 72, 0, 1, 0),),
    flag_names=DIAGNOSTICS,
    clear_flags=MFG | 100,
    price_signal=MFG | 101,
    price_table=MFG | 1,
    metrics=(MFG | 110, MFG | 81),
    phasors=MFG | 73,
    diagnostics=MFG | 72,
    log=MFG | 112,
    log_switch=MFG | 111,
    snapshot=MFG | 84,
    log_read=MFG | 80,
)
_I210 = VendorDialect("i210", layouts=("i210",), arm=MFG | 102, counters=MFG | 112)
_I210C = VendorDialect(
    "i210c",
    layouts=("common", "i210c"),
    mode_table=MFG | 0,
    has_secondary_signal=True,
    relays=1,
    switchable=5,
    arm=MFG | 102,
    flags=(
        FlagBytes(MFG | 72, 0, 1, 0),
        FlagBytes(MFG | 115, 0, 2, 8),
        FlagBytes(MFG | 115, 4, 1, 24, 0xF8),
        FlagBytes(MFG | 115, 5, 1, 32),
    ),
    flag_names=DIAGNOSTICS
    | _bit_names(8, "switch_board_error state_inconsistent failed_to_close alternate_source - bypassed")
    | _bit_names(14, "failed_to_open negative_credit arm_timer_expired")
    | _bit_names(30, "lockout - - conservation_period demand_limiting prepayment -")
    | _bit_names(
        37, "disconnected_by_conservation disconnected_by_demand_limiting disconnected_by_prepayment"
    ),
    clear_flags=MFG | 100,
    price_signal=MFG | 101,
    price_table=MFG | 1,
    metrics=(MFG | 113,),
    diagnostics=MFG | 72,
    log=MFG | 112,
    log_switch=MFG | 111,
    snapshot=MFG | 84,
    log_read=MFG | 80,
)
_SGM3000 = VendorDialect(
    "sgm3000",
    layouts=("common", "sgm3000"),
    has_secondary_signal=True,
    pulses_on_reset=True,
    arm=MFG | 102,
    flags=(FlagBytes(MFG | 124, 0, 2, 0), FlagBytes(MFG | 124, 2, 2, 16), FlagBytes(MFG | 124, 4, 1, 32)),
    flag_names=_bit_names(
        0, "failed_to_close failed_to_open bypassed operation_error alternate_source phase_error"
    )
    | _bit_names(8, "command_rejected armed arm_timeout clock_alert negative_credit overdraft")
    | _bit_names(16, "override safety_alert prepayment esc under_frequency_shedding sc pu")
    | {23: "auto_disconnect_after_connect"}
    | {32 + bit: f"auto_disconnect_reason_{bit}" for bit in range(3)}
    | {35 + bit: f"auto_disconnect_mode_{bit}" for bit in range(5)},
    clear_flags=MFG | 100,
    price_signal=MFG | 101,
    price_table=MFG | 1,
    price_with_tou=True,
    metrics=(MFG | 113,),
    log=MFG | 114,
    log_read=MFG | 80,
)

# By ST1's MANUFACTURER and ED_MODEL.
BY_MODEL = {
    ("EMCM", "GENERIC"): _GENERIC,
    ("GE", "kV2"): _KV2C,
    ("GE", "I210"): _I210,
    ("GE", "I210+C"): _I210C,
    ("GE", "SGM3000"): _SGM3000,
}
BY_NAME = {dialect.name: dialect for dialect in BY_MODEL.values()}
