"""Making things go wrong in a fleet: at a time, by chance, or at an exact point.

Start with the table in `kinds.py`. Each row names what its fault does on each network, which is a function
in `effects.py` or `emcm.fleet.g3.effects`. So a new fault is one row and one function. `form.py` reads a
fault as users write it, `schedule.py` decides when and where it strikes, and `injector.py` does that in a
fleet. `emcm.serving` does it for meters that have no fleet. `history.py` stores what has struck, and
`listing.py` shows that to users.

A fault that spoils traffic is put in force in the endpoint's `FaultState` (`state.py`). The endpoint's radio
path (`radio.py`), its meter line (`line.py`, and `datagrams.py` for C12.22) and its meter (`requests.py`)
then ask that about every frame, packet and request. `meters.py` has the faults that change the meter itself,
and `data.py` those that spoil its data. `choosing.py` and `needs.py` say which endpoints can take a fault.
"""
