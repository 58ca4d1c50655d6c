"""On PYTHONPATH, this sets a process's system clock to the same time of day on 1 January 2024."""

import time

DAY_NS = 86_400 * 10**9
DAYS_BEFORE_2024 = 19_723

real_time_ns = time.time_ns
offset_ns = (DAYS_BEFORE_2024 - real_time_ns() // DAY_NS) * DAY_NS
time.time_ns = lambda: real_time_ns() + offset_ns
