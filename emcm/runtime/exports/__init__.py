"""Scheduled exports: a live fleet writes each period's readings to a folder, once and whole.

| File          | Job                                                                     |
| ------------- | ----------------------------------------------------------------------- |
| `service.py`  | Starts and stops an `Exporter` for each entry of `exports`              |
| `exporter.py` | The state machine of one export. Start here                             |
| `periods.py`  | Where periods end in local time, and what their files are called        |
| `contents.py` | Which readings go in a period's file, and which in a file of late ones  |
| `drafts.py`   | Writing a file under a hidden name, and giving it its final one         |

`emcm.fleet.export_form` reads the settings, and `emcm.controller.metering.export_progress` has the tables.
docs/how-to/exports.md is the user's view.
"""
