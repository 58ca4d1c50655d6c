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

# For each of ENERGIES, the name that the same quantity has on an ANSI meter.
_QUANTITIES = (
    "energy_delivered",
    "energy_received",
    *(f"reactive_energy_q{number}" for number in range(1, 5)),
)


def readings_of(address: int, intervals: Sequence[PolledInterval]) -> list[Reading]:
    """Return one reading for each energy of each interval, in kWh or kvarh."""
    serial = serial_number(address)
    readings = []
    for end_s, status, energies in intervals:
        end_us = end_s * SECOND
        quality = quality_codes(POWER_FAILED if status & POWER_DOWN else 0, 0)
        for name, energy, raw in zip(_QUANTITIES, ENERGIES, energies, strict=True):
            value = Decimal(raw).scaleb(energy.scaler - 3)
            unit = f"k{energy.unit}"
            readings.append(
                Reading(address, serial, end_us, INTERVAL, name, None, value, unit, quality, PERIOD_S, SOURCE)
            )
    return readings
