"""What emulated meters are made from: profiles, loads, calendars and measured quantities.

A `Profile` (`profile.py`) is all that the meters of one model share. `profile_file.load_profile` reads one:
`profile_form` declares its keys, `profile_layers` merges the files that it extends, and `profile_tables`
builds its tables. `profile_inline` lays the keys of a fleet file over one.

`setup` works out how a meter's tables have programmed it. `load`, `quantities` and
`calendar` say what it then measures, and in which tier.

`varied_load` is the load of `loads: varied`. It draws a `customer` from `customer_kinds`, and `customer_day`
spreads each day's use over its quarter hours, in the fleet's `weather`.
"""
