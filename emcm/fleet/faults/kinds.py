"""The table of faults: each kind's meaning, its usual settings, and its effect on each network.

`fleetctl fault` lists this table with no fleet. So it, and the files with the effects, import little.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from enum import Enum
from typing import TYPE_CHECKING, Any

from emcm.fleet.faults import effects
from emcm.fleet.faults.effects import MeterFaultTarget, put_in_force, spoil_data
from emcm.fleet.faults.sizes import KWH, PERCENT, SECONDS_PER_HOUR, SizeRule
from emcm.fleet.faults.state import UNTIL_HEALED, Ending, Strike
from emcm.fleet.g3 import effects as g3_effects
from emcm.fleet.network import G3_NETWORK, RADIO_NETWORK
from emcm.kernel.clock import DAY, MILLISECOND, MINUTE, SECOND
from emcm.kernel.errors import InputError

if TYPE_CHECKING:
    from emcm.fleet.faults.radio_target import RadioFaultTarget
    from emcm.fleet.g3.faults import G3FaultTarget

    RadioEffect = Callable[[RadioFaultTarget, Strike], None]
    G3Effect = Callable[[G3FaultTarget, Strike], None]
    ServedEffect = Callable[[MeterFaultTarget, Strike], None]
else:
    # Pydantic looks up the types of a `FaultKind`'s fields, because the form `Fault` holds one.
    RadioEffect = G3Effect = ServedEffect = Callable

# The points in an endpoint's code at which a storage fault can strike.
POINTS = ("request_storage", "response_storage", "response_buffer", "uplink_start")

# Where a fault is.
DEVICE = "device"  # in an endpoint, or in the controller
RADIO = "radio"  # on the way to and from an endpoint, which for a G3 one is the power line
LINE = "line"  # on the line to an endpoint's meter, or in the meter at its end
DATA = "data"  # in what an emulated meter measures and records
G3 = "g3"  # in equipment that only a G3 network has

_SERIAL = ("c1218", "c1221")
_C1222 = ("c1222",)


class Need(Enum):
    """What a meter has to have, to show a fault in its data. `needs.py` has the tests."""

    REGISTERS = "live registers"
    ROLLOVER = "a live register of delivered energy that rolls over within 15 digits"
    CLOCK = "a clock and live tables"
    QUALITY_EVENTS = "a log or counters of sags and swells"


@dataclass(frozen=True, slots=True)
class FaultKind:
    """One row of the table. A setting that is None is one that the kind does not take."""

    name: str
    where: str
    meaning: str
    _: KW_ONLY
    # The usual values of `for`, `rate`, `by` and `point`.
    lasts_us: int | None = MINUTE
    rate: float | None = None
    by_us: int | None = None
    point: str | None = None
    # The values that `size` takes, and any limit on `for`.
    size: SizeRule | None = None
    longest_us: int | None = None
    needs: Need | None = None
    # What it does to an endpoint of each network. With None, that network's endpoints don't take it.
    on_radio: RadioEffect | None = None
    on_g3: G3Effect | None = None
    # What it does to a meter of `meter serve`, which has no endpoint. With None, it is refused there.
    on_served: ServedEffect | None = None
    # What ends it before its time, as the history has to know.
    ending: Ending = Ending.HEALING
    # It strikes what many endpoints share, and so only once, however many of them are named.
    is_central: bool = False
    # The protocols of the meters for which it has a meaning.
    protocols: tuple[str, ...] = (*_SERIAL, *_C1222)

    def effect_on(self, network_name: str) -> Callable[[Any, Strike], None] | None:
        return {RADIO_NETWORK: self.on_radio, G3_NETWORK: self.on_g3}[network_name]

    def protocol_error(self) -> InputError:
        """Return the error for giving this fault only to meters that have none of its `protocols`."""
        if self.protocols == _C1222:
            return InputError(f"the fault {self.name} needs datagrams", "give it to a meter that has C12.22")
        return InputError(f"the fault {self.name} needs a serial line, and C12.22 has none", "leave it out")


# fmt: off
_TABLE = (
    FaultKind("power_cut", DEVICE, "The endpoint and its meter lose power",
              on_radio=effects.cut_power, on_g3=effects.cut_power, on_served=effects.cut_power,
              ending=Ending.BOOT),
    FaultKind("blink", DEVICE, "The same, for a moment",
              lasts_us=200 * MILLISECOND, on_radio=effects.cut_power, on_g3=effects.cut_power,
              on_served=effects.cut_power, ending=Ending.BOOT),
    FaultKind("reset", DEVICE, "The endpoint restarts; its meter does not",
              lasts_us=0, on_radio=effects.reset, on_g3=effects.reset, ending=Ending.BOOT),
    FaultKind("late_time", DEVICE, "The endpoint restarts, and network time is late",
              lasts_us=None, by_us=MINUTE, on_radio=effects.delay_network_time),
    FaultKind("storage", DEVICE, "The endpoint fails once at a point",
              lasts_us=None, point=POINTS[0], on_radio=effects.fail_at_point),
    FaultKind("controller_restart", DEVICE, "The controller stops dead, and boots again",
              lasts_us=5 * SECOND, on_radio=effects.restart_controller, is_central=True, ending=Ending.BOOT),

    FaultKind("loss", RADIO, "Frames are lost",
              rate=0.5, on_radio=put_in_force, on_g3=put_in_force),
    FaultKind("burst", RADIO, "Frames are lost, eight in a row",
              rate=0.1, on_radio=put_in_force),
    FaultKind("jam", RADIO, "No frame gets through",
              on_radio=put_in_force, on_g3=put_in_force),
    FaultKind("duplicate", RADIO, "Frames arrive again, later",
              rate=0.5, by_us=5 * SECOND, on_radio=put_in_force),
    FaultKind("reorder", RADIO, "Frames arrive late",
              rate=0.5, by_us=5 * SECOND, on_radio=put_in_force),
    FaultKind("corrupt", RADIO, "Frames arrive with a wrong bit",
              rate=0.5, on_radio=put_in_force),

    FaultKind("noise", LINE, "Packets to and from the meter get a wrong bit; datagrams are lost",
              rate=0.1, on_radio=put_in_force, on_g3=put_in_force, on_served=put_in_force),
    FaultKind("lost_ack", LINE, "The meter's reply is lost, with any ACK",
              rate=0.1, on_radio=put_in_force, on_served=put_in_force),
    FaultKind("doubled", LINE, "C12.22 datagrams arrive twice",
              rate=0.5, by_us=0, on_radio=put_in_force, on_served=put_in_force, protocols=_C1222),
    FaultKind("echo", LINE, "The line echoes what the endpoint sends, from its next session",
              on_radio=put_in_force, on_served=put_in_force, protocols=_SERIAL),
    FaultKind("unplug", LINE, "Nothing crosses the line",
              on_radio=put_in_force, on_g3=put_in_force, on_served=put_in_force),
    FaultKind("meter_dead", LINE, "The meter is silent, and forgets its session",
              on_radio=put_in_force, on_served=put_in_force),
    FaultKind("meter_busy", LINE, "The meter answers every request with bsy",
              lasts_us=5 * SECOND, on_radio=put_in_force, on_served=put_in_force),
    FaultKind("meter_slow", LINE, "The meter's replies are late",
              by_us=SECOND, on_radio=put_in_force, on_served=put_in_force),
    FaultKind("late_procedure", LINE, "Procedures finish late",
              by_us=10 * SECOND, on_radio=put_in_force, on_served=put_in_force),
    FaultKind("meter_reset", LINE, "The meter forgets its session",
              lasts_us=None, on_radio=effects.reset_meter, on_served=effects.reset_meter),
    FaultKind("dropped_write", LINE, "The meter accepts its next write, and does not make it",
              on_radio=put_in_force, on_served=put_in_force, ending=Ending.EFFECT),
    FaultKind("wrong_password", LINE, "The meter refuses the endpoint's password",
              on_radio=effects.refuse_password, on_served=effects.refuse_password),
    FaultKind("stuck_relay", LINE, "The meter accepts relay commands, and no relay moves",
              on_radio=effects.stick_relays, on_served=effects.stick_relays),
    FaultKind("meter_swap", LINE, "The power is cut, and another meter is put in the socket",
              lasts_us=UNTIL_HEALED, on_radio=effects.swap_meter, on_served=effects.swap_meter),

    FaultKind("spike", DATA, "The meter counts energy that was never used, all at once",
              lasts_us=None, size=SizeRule(KWH, "25kWh", "1Wh", "100000kWh"),
              on_radio=spoil_data, on_served=spoil_data, needs=Need.REGISTERS),
    FaultKind("stuck_register", DATA, "The energy registers stand still, and the load profile goes on",
              lasts_us=DAY, on_radio=spoil_data, on_served=spoil_data, needs=Need.REGISTERS),
    FaultKind("rollover", DATA, "The energy register jumps to near its limit, and then rolls over",
              lasts_us=DAY, longest_us=365 * DAY, ending=Ending.NOTHING,
              on_radio=spoil_data, on_served=spoil_data, needs=Need.ROLLOVER),
    FaultKind("reverse_flow", DATA, "The meter counts delivered energy as received, and flags that",
              lasts_us=DAY, on_radio=spoil_data, on_served=spoil_data, needs=Need.REGISTERS),
    FaultKind("tamper", DATA, "A share of the energy bypasses the meter, which flags tampering",
              lasts_us=DAY, size=SizeRule(PERCENT, "50%", "0%", "100%"),
              on_radio=spoil_data, on_served=spoil_data, needs=Need.REGISTERS),
    FaultKind("clock_drift", DATA, "The meter's clock gains or loses time",
              lasts_us=DAY, size=SizeRule(SECONDS_PER_HOUR, "2m/h", "-10m/h", "10m/h"),
              on_radio=spoil_data, on_served=spoil_data, needs=Need.CLOCK),
    FaultKind("sag", DATA, "The voltage dips, and the meter records that",
              lasts_us=500 * MILLISECOND, longest_us=MINUTE, size=SizeRule(PERCENT, "80%", "10%", "90%"),
              on_radio=spoil_data, on_served=spoil_data, needs=Need.QUALITY_EVENTS, ending=Ending.NOTHING),
    FaultKind("swell", DATA, "The voltage rises, and the meter records that",
              lasts_us=500 * MILLISECOND, longest_us=MINUTE, size=SizeRule(PERCENT, "115%", "110%", "180%"),
              on_radio=spoil_data, on_served=spoil_data, needs=Need.QUALITY_EVENTS, ending=Ending.NOTHING),

    FaultKind("modem_hang", G3, "A G3 modem answers and relays nothing until its host resets it",
              lasts_us=None, on_g3=g3_effects.hang_modem),
    FaultKind("kick", G3, "A G3 modem is told to leave the network",
              lasts_us=None, on_g3=g3_effects.kick_modem),
    FaultKind("coordinator_restart", G3, "The G3 coordinator stops dead, and boots again",
              lasts_us=5 * SECOND, on_g3=g3_effects.restart_coordinator, is_central=True,
              ending=Ending.BOOT),
)
# fmt: on

KINDS = {kind.name: kind for kind in _TABLE}
ALIASES = {"power": "power_cut", "controller": "controller_restart"}

# The faults that a G3 endpoint takes: those that an ANSI endpoint takes too, and those of its own.
G3_SHARED = tuple(kind.name for kind in _TABLE if kind.on_g3 and kind.on_radio)
G3_ONLY = tuple(kind.name for kind in _TABLE if kind.on_g3 and not kind.on_radio)
