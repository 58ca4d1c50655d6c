"""The OBIS codes and attributes that the meter and the coordinator agree on."""

from typing import NamedTuple

from emcm.protocols.dlms.get import Attribute, parse_obis

DATA, REGISTER, PROFILE, CLOCK, ASSOCIATION, MAC_SETUP, ADP_SETUP = 1, 3, 7, 8, 15, 91, 92
EXTENDED_REGISTER, DEMAND_REGISTER = 4, 5

OBJECT_LIST = Attribute(ASSOCIATION, parse_obis("0.0.40.0.0.255"), 2)
DEVICE_NAME = Attribute(DATA, parse_obis("0.0.42.0.0.255"), 2)
SERIAL_NUMBER = Attribute(DATA, parse_obis("0.0.96.1.0.255"), 2)
PROFILE_STATUS = Attribute(DATA, parse_obis("0.0.96.10.7.255"), 2)
LOAD_PROFILE = Attribute(PROFILE, parse_obis("1.0.99.1.0.255"), 2)
INSTANTANEOUS = Attribute(PROFILE, parse_obis("0.0.21.0.5.255"), 2)
NEIGHBOURS = Attribute(MAC_SETUP, parse_obis("0.0.29.1.0.255"), 11)
ROUTES = Attribute(ADP_SETUP, parse_obis("0.0.29.2.0.255"), 8)

PERIOD_S = 3600
CAPACITY = 2160
HISTORY_S = 48 * PERIOD_S
# In a row's status: the mains were off for some of the period.
POWER_DOWN = 0x80


class ObisQuantity(NamedTuple):
    number: int  # the third of its OBIS code
    unit: str
    scaler: int = 0

    def attribute(self, processing: int) -> Attribute:
        return Attribute(REGISTER, bytes([1, 0, self.number, processing, 0, 255]), 2)


PRESENT, TOTAL, INTERVAL = 7, 8, 29
# Active import and export, then the reactive quadrants.
ENERGIES = (
    ObisQuantity(1, "Wh"),
    ObisQuantity(2, "Wh"),
    *(ObisQuantity(number, "varh") for number in range(5, 9)),
)
INSTRUMENTS = (
    *(
        each
        for phase in (30, 50, 70)
        for each in (ObisQuantity(phase + 2, "V", -1), ObisQuantity(phase + 1, "A", -1))
    ),
    ObisQuantity(90, "A", -1),
    *(ObisQuantity(1, "W"), ObisQuantity(2, "W"), ObisQuantity(3, "var"), ObisQuantity(4, "var")),
    ObisQuantity(13, "", -2),
)
