"""The OBIS codes and attributes that the meter and the coordinator agree on."""

from typing import NamedTuple

from emcm.protocols.dlms.get import Attribute, parse_obis

# COSEM class ids.
DATA = 1
REGISTER = 3
EXTENDED_REGISTER = 4
DEMAND_REGISTER = 5
PROFILE = 7
CLOCK = 8
ASSOCIATION = 15
MAC_SETUP = 91  # of the modem's medium access control layer
ADP_SETUP = 92  # of its adaptation layer

# Objects, each with the attribute that holds its value.
OBJECT_LIST = Attribute(ASSOCIATION, parse_obis("0.0.40.0.0.255"), 2)
DEVICE_NAME = Attribute(DATA, parse_obis("0.0.42.0.0.255"), 2)
SERIAL_NUMBER = Attribute(DATA, parse_obis("0.0.96.1.0.255"), 2)
PROFILE_STATUS = Attribute(DATA, parse_obis("0.0.96.10.7.255"), 2)
LOAD_PROFILE = Attribute(PROFILE, parse_obis("1.0.99.1.0.255"), 2)
INSTANTANEOUS = Attribute(PROFILE, parse_obis("0.0.21.0.5.255"), 2)
NEIGHBOURS = Attribute(MAC_SETUP, parse_obis("0.0.29.1.0.255"), 11)
ROUTES = Attribute(ADP_SETUP, parse_obis("0.0.29.2.0.255"), 8)

# The load profile: the time between its rows, the most rows that it holds, and what a new meter starts with.
PERIOD_S = 3600
CAPACITY = 2160
HISTORY_S = 48 * PERIOD_S
# In a row's status: the mains were off for some of the period.
POWER_DOWN = 0x80


class ObisQuantity(NamedTuple):
    """Something that the meter measures, such as active energy imported or the voltage of one phase."""

    number: int  # the third number of its OBIS code
    unit: str
    scaler: int = 0  # a value times ten to this power is in `unit`

    @property
    def has_16_bits(self) -> bool:
        """Whether it is sent as a long-unsigned, as voltages and currents are. The others have 32 bits."""
        return self.unit in ("V", "A")

    def attribute(self, processing: int) -> Attribute:
        """Return the value attribute of the register that holds it as PRESENT, TOTAL or INTERVAL."""
        return Attribute(REGISTER, bytes([1, 0, self.number, processing, 0, 255]), 2)


# The fourth number of an OBIS code, which says how a quantity is processed.
PRESENT = 7  # its instantaneous value
TOTAL = 8  # its sum since installation
INTERVAL = 29  # its sum over one period of the load profile

LARGEST_16_BITS = 0xFFFF

# Active import and export, then the four reactive quadrants.
ENERGIES = (
    ObisQuantity(1, "Wh"),
    ObisQuantity(2, "Wh"),
    *(ObisQuantity(number, "varh") for number in range(5, 9)),
)
# The instantaneous values, in the order of their profile's columns.
# A very large service gives its currents in coarser steps: see `G3Metrology.scaler`.
INSTRUMENTS = (
    ObisQuantity(32, "V", -1),  # L1
    ObisQuantity(31, "A", -1),
    ObisQuantity(52, "V", -1),  # L2
    ObisQuantity(51, "A", -1),
    ObisQuantity(72, "V", -1),  # L3
    ObisQuantity(71, "A", -1),
    ObisQuantity(90, "A", -1),  # the sum of the phases' currents
    ObisQuantity(1, "W"),  # active power imported
    ObisQuantity(2, "W"),  # and exported
    ObisQuantity(3, "var"),  # reactive power imported
    ObisQuantity(4, "var"),  # and exported
    ObisQuantity(13, "", -2),  # power factor
)
