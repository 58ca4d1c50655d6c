"""The controller: the utility's end of the radio, which the field also calls the head end.

Start reading at `controller.py`. The `Controller` owns one connection to each endpoint, and two kinds of work
share it:

- **Programs.** `campaigns.py` decides which endpoints get a program, and when, by the rules in `waves.py`
  and the counts in `wave_tally.py`. `delivery.py` takes it to one endpoint and waits for the answer.
  `downlink.py` makes one multicast of all that can share one.
- **Metering**, in `metering/`: boots, data orders, readings, events, and requests such as a disconnect.

`stored.py` has the campaigns' tables, and `field_names.py` keeps what it takes to name fields in results.
`reports.py`, `export.py`, `queries.py` and `insight/` read only the store, so they also serve a fleet that is
stopped. `inventory/` keeps the imported marriages, groups and configurations. `targets.py`, `times.py`,
`outcomes.py` and `alarms.py` interpret `--to`, `--since`, `--outcome` and the alarm codes.
"""
