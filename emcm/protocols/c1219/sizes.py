"""The sizes of the tables whose layout follows from ST0 alone."""

from collections.abc import Callable

from emcm.protocols.c1219 import config as tables
from emcm.protocols.c1219.config import Config
from emcm.protocols.c1219.times import date_time_size

# For each table: the least that it holds in any meter, and its size in a given one.
SIZES: dict[int, tuple[int, Callable[[Config], int]]] = {
    tables.GENERAL_CONFIG: (19, lambda config: config.size),
    tables.MANUFACTURER_ID: (24, lambda config: 24 if config.bcd_ids else 32),
    tables.STATUS: (4, lambda config: 4 + config.status_size),
    tables.DEVICE_ID: (10, lambda config: 10 if config.bcd_ids else 20),
    tables.TIME_IN_USE: (9, lambda _: 9),
    tables.CLOCK: (1, lambda config: date_time_size(config) + 1),
}
