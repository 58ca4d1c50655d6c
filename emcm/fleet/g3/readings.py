"""A G3 meter's load profile, as the controller's readings."""

from collections.abc import Sequence
from decimal import Decimal

from emcm.controller.metering.scaling import INTERVAL, Reading
from emcm.g3.coordinator import PolledInterval
from emcm.g3.meter import serial_number
from emcm.g3.names import ENERGIES, PERIOD_S, POWER_DOWN
from emcm.kernel.clock import SECOND
from emcm.protocols.quantities import POWER_FAILED, quality_codes

SOURCE = "dlms_load_profile"

# For each of ENERGIES, the name that an ANSI meter's has.
_QUANTITIES = (
    "energy_delivered",
    "energy_received",
    *(f"reactive_energy_q{number}" for number in range(1, 5)),
)


def readings_of(address: int, intervals: Sequence[PolledInterval]) -> list[Reading]:
    serial, readings = serial_number(address), []
    for end_s, status, energies in intervals:
        quality = quality_codes(POWER_FAILED if status & POWER_DOWN else 0, 0)
        for name, energy, raw in zip(_QUANTITIES, ENERGIES, energies, strict=True):
            measured = name, None, Decimal(raw).scaleb(energy.scaler - 3), f"k{energy.unit}"
            readings.append(
                Reading(address, serial, end_s * SECOND, INTERVAL, *measured, quality, PERIOD_S, SOURCE)
            )
    return readings
