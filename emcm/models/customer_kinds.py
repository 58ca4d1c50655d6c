"""The kinds of customer that a varied load is drawn from. Every number is our own invention."""

from typing import NamedTuple


class Appliance(NamedTuple):
    """Something large that switches on, runs for a while and switches off."""

    # The share of customers who have one. Whoever has a rare one has all the commoner ones too.
    owned_by: float
    watts: int
    # The mean length of a run, and the hours between which one starts.
    minutes: int
    from_hour: float
    to_hour: float

    @property
    def run_wh(self) -> float:
        return self.watts * self.minutes / 60


class Routine(NamedTuple):
    """When a customer is active: a weight for each hour, on workdays and at weekends."""

    workday: tuple[float, ...]
    weekend: tuple[float, ...]
    # How much goes on in a day at the weekend, if a workday has 1.
    weekend_level: float


class ClimateControl(NamedTuple):
    """A way to heat or to cool."""

    # What it uses over a year, and how much of that is inductive. The rest of the customer's use is 1.
    use: float
    inductive: float


class CustomerKind(NamedTuple):
    """What customers of one kind are drawn from. Each gets one of the routines, heatings and coolings."""

    # The daily use that the appliances' watts suit. Beyond it, they shrink or grow with the customer.
    least_wh: int
    most_wh: int
    routines: tuple[Routine, ...]
    # Everybody has the first.
    appliances: tuple[Appliance, ...]
    heatings: tuple[ClimateControl, ...]
    coolings: tuple[ClimateControl, ...]
    # How much of the energy of everyday activity and of the appliances is inductive.
    activity_inductive: float
    appliances_inductive: float
    # The least share of the everyday use that is always on. The rest follows the routine.
    least_standby: float
    # How often each appliance runs on an average day.
    runs_per_day: float
    # How far a day's activity may be from the usual, as a share of it.
    unsteadiness: float
    # The shares of customers who charge a car, and who leave the place empty for weeks at a time.
    car_share: float
    absent_share: float


def _hours(text: str) -> tuple[float, ...]:
    return tuple(int(word) for word in text.split())


_AT_HOME = _hours("4 3 2 2 2 2 4 9 12 13 12 12 13 12 11 12 13 16 18 18 17 15 11 7")
_OUT_BY_DAY = _hours("4 2 2 2 2 4 13 15 8 4 3 3 3 3 3 5 10 17 20 20 19 17 12 7")
_UP_LATE = _hours("12 8 4 2 2 2 2 3 7 10 10 9 9 9 9 9 10 12 14 16 18 18 17 15")

_HOME = CustomerKind(
    least_wh=10_000,
    most_wh=45_000,
    routines=(
        Routine(_OUT_BY_DAY, _AT_HOME, 1.3),
        Routine(_OUT_BY_DAY, _UP_LATE, 1.15),
        Routine(_AT_HOME, _AT_HOME, 1.0),
        Routine(_UP_LATE, _UP_LATE, 1.1),
    ),
    appliances=(
        Appliance(1.0, 1200, 20, 6, 22),  # a microwave, an iron or a vacuum cleaner
        Appliance(0.9, 1500, 8, 6, 9),  # a kettle or a toaster
        Appliance(0.75, 1200, 60, 13, 22),  # a dishwasher
        Appliance(0.65, 2800, 45, 16, 19),  # a cooker
        Appliance(0.5, 4500, 45, 9, 21),  # a dryer
        Appliance(0.3, 4500, 35, 5.5, 8.5),  # a water heater
    ),
    heatings=(
        ClimateControl(0.08, 1.0),  # a gas furnace's fan
        ClimateControl(0.15, 0.5),  # the same, and a heater in one room
        ClimateControl(0.5, 0.7),  # a heat pump
        ClimateControl(0.8, 0.0),  # resistance heaters
    ),
    coolings=(
        ClimateControl(0.02, 1.0),  # fans
        ClimateControl(0.12, 0.7),  # a unit for one room
        ClimateControl(0.25, 0.7),  # central air conditioning
        ClimateControl(0.35, 0.7),  # the same, set colder
    ),
    activity_inductive=0.3,
    appliances_inductive=0.03,
    least_standby=0.25,
    runs_per_day=0.8,
    unsteadiness=0.3,
    car_share=0.15,
    absent_share=0.2,
)

_CLOSED = _hours("1 " * 24)
_OFFICE = _hours("1 1 1 1 1 1 3 9 17 20 20 20 19 20 20 19 17 11 5 3 2 1 1 1")
_SHOP = _hours("1 1 1 1 1 1 1 3 10 19 20 20 20 20 20 20 20 20 20 19 12 3 1 1")
_RESTAURANT = _hours("4 1 1 1 1 1 1 2 4 7 12 18 20 17 11 10 14 19 22 22 21 18 14 9")
_TWO_SHIFTS = _hours("2 2 2 2 2 6 18 20 20 20 20 19 16 19 20 19 19 18 16 17 17 15 6 2")
_ALWAYS_OPEN = _hours("12 11 11 11 11 12 15 18 20 20 20 20 20 20 20 20 20 20 20 19 18 16 14 13")

_BUSINESS = CustomerKind(
    least_wh=200_000,
    most_wh=200_000,
    routines=(
        Routine(_OFFICE, _CLOSED, 0.12),
        Routine(_SHOP, _SHOP, 1.05),
        Routine(_RESTAURANT, _RESTAURANT, 1.15),
        Routine(_TWO_SHIFTS, _CLOSED, 0.12),
        Routine(_ALWAYS_OPEN, _ALWAYS_OPEN, 0.9),
    ),
    appliances=(
        Appliance(1.0, 1500, 120, 8, 17),  # a ventilator
        Appliance(0.6, 3000, 45, 8, 18),  # a pump
        Appliance(0.4, 5000, 60, 9, 16),  # a compressor
    ),
    heatings=(ClimateControl(0.05, 1.0), ClimateControl(0.2, 0.7), ClimateControl(0.3, 0.0)),
    coolings=(ClimateControl(0.04, 1.0), ClimateControl(0.12, 0.8), ClimateControl(0.2, 0.8)),
    activity_inductive=0.15,
    appliances_inductive=0.9,
    least_standby=0.15,
    runs_per_day=2.5,
    unsteadiness=0.1,
    car_share=0.0,
    absent_share=0.0,
)

# By a profile's `load`.
KINDS = {"residential": _HOME, "commercial": _BUSINESS}
