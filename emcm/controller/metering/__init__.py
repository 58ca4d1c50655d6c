"""The controller's side of everyday metering: all that it does with an endpoint apart from programs.

Start reading at `service.py`, which hands each report that arrives to the module for its kind: `boot`,
`billing`, `load_profile`, `flags`, `quality` or `outage`. They share the `MeterRegistry`.

| To see how                                | Read                                              |
| ----------------------------------------- | ------------------------------------------------- |
| a request is checked, sent and answered   | `operations`, `requests`, `firmware` and `reply`  |
| readings and events are stored and read   | `records`, `stored`, `scaling` and `queries`      |
| the newest values are found               | `latest`                                          |
| exports keep track of late readings       | `export_progress`                                 |
| all records are gone through, day by day  | `history`                                         |
| users write a request or a data order     | `request_form` and `order_form`                   |

A *data order* tells an endpoint what to read from its meter, and how often. Reports hold the meter's raw
numbers and the id of their order. They are stored like that, and scaled to units when they are read.
"""
