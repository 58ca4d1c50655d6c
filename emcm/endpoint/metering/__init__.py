"""An endpoint's everyday work: billing reads, load profile, power quality, commands, the clock and outages.

Start at `features.py`, which lists the features, and `scheduler.py`, which gives them their requests and
their turns with the meter. `state.py` has what they share. docs/internals/metering.md describes the
behaviour.
"""
