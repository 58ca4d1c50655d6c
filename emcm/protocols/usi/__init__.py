"""USI, Microchip's Universal Serial Interface: how a meter's host processor talks to its G3-PLC modem.

G3-PLC is a standard for power-line communication, which carries IPv6 over the mains. The modem runs the
network's lower layers, and the host drives it over a serial line.

- `framing.py` puts messages into frames, and finds them again in a stream of bytes.
- `adp.py` has the messages. They are those of G3's adaptation layer (ADP), which joins, routes and carries
  IPv6 packets.
- `pib.py` names the modem's settings and tables, which make up its PAN information base (PIB). A PAN, or
  personal area network, is one coordinator and the nodes that have joined it.

There are two dialects, named after Microchip's software frameworks: the older `asf` and the newer `harmony`.
Both follow Microchip's published sources, and neither has been tried on hardware.
"""
