"""USP (ULP Stream Protocol): reliable messages between the controller and an endpoint, over a lossy radio.

This package has the parts with no I/O: the frames (`frames.py`), the receiving end of a stream
(`receiver.py`) and repair fragments (`repair.py`). `emcm.links.usp` explains the protocol as a whole, and
adds the sender, timers and storage.
"""
