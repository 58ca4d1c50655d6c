"""The G3 power line as one of a fleet's networks.

This package wires the devices of `emcm.g3` to the emulated line of `emcm.media.plc`. Start with `network.py`.
`form.py` and `config.py` are its part of the fleet file, `faults.py` and `effects.py` its part of the faults,
and `report.py` its statistics.
"""
