"""A whole fleet in one process: its configuration, its state, and the wiring between its actors.

Start with `fleet.py`. `file.py` reads fleet.yaml into the `FleetConfig` of `config.py`, with `meter_form.py`
for each entry's meter, and `state.py` opens the state directory for it. Endpoints are on one of two networks,
which share the interface in `network.py`: the radio (`radio_network.py`) and the G3 power line (`g3/`).
`faults/` makes things go wrong on both.
"""
