"""The endpoint (EMCM): the radio module inside a meter.

It takes programs and requests from the controller, runs them on its meter, and reports back. Start at
`endpoint.py`, which puts the parts together, and `feature.py`, which says what a feature is. Running programs
is one feature (`programs.py`). The others are in `metering/`, and are imported only if metering is on.
"""
