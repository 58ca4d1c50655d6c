"""ANSI C12.18 and C12.21: how a client talks to a meter over a serial line.

Start at `link.py`, which carries whole messages in the packets of `packet.py`. A message is a request or a
reply of one of the PSEM services: `services.py` has most, and `indexed.py` and `c1221.py` have the rest.
`dissector.py` explains a conversation for a trace, and shows only the bytes that `secrecy.py` allows.
"""
