"""The meter emulator: a C12.19 meter that answers C12.18, C12.21 and C12.22, as its profile describes it.

From the line inwards:

- `server` and `port` carry messages on a serial line. `node_server` and `node` do so for C12.22, where
  `node_repeats` keeps a datagram from being acted on twice.
- `services` and `table_services` answer them, and `plain_tables` says which need few checks.
- `intercepted` lets a fault, or a clock of the meter's own, come between a request and its answer.
- `device` is the meter itself, and `memory` is what it stores. `storage` keeps that in the state file.
- `procedures` runs what is written to ST7, with `standard_procedures` and `vendor_procedures`.
- `metrology` counts energy into `registers` and `load_profile`, and `live_tables` shows the result.
- `bulk` works out many intervals at once, for `simulate --fast`.
- `data_faults` makes that result wrong, on demand.
- `programming`, `relays`, `logs` and `scheduled_actions` are the meter's other functions.

A meter has no task and no timer. Each call is given the time, and first does whatever has fallen due.
"""
