"""What operators import into a fleet's state: devices, groups and named configurations.

The inventory lies over the fleet file, and outlasts changes to it. Start with `stored.py`, which says what
is kept. `files.py` reads the spreadsheets. `marriages.py`, `groups.py` and `configs.py` hold the rules for
importing each kind. `snapshot.py` answers queries, from the inventory and the `roster.py` together.
"""
