"""OLD NAME of `meter_time.py`."""

from emcm.client.meter_time import QUARTER_S, MeterClock, nearest, read_clock, zone_offset_s

__all__ = ["QUARTER_S", "MeterClock", "nearest", "read_clock", "zone_offset_s"]
