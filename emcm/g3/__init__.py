"""The two ends of a G3-PLC network: the meters' hosts, and the coordinator that polls them.

G3-PLC is a standard for power-line communication, which carries IPv6 over the mains. A meter on it has a host
processor and a modem, which talk over a serial line in Microchip's Universal Serial Interface (USI). The
meter joins the coordinator's personal area network (PAN) by proving that it holds the pre-shared key (PSK).
It is then a node, with a short address of 16 bits. The coordinator reads it in DLMS/COSEM, the metering
protocol of IEC 62056, where each object is named by an OBIS (Object Identification System) code.

The codecs are in `emcm.protocols.usi` and `emcm.protocols.dlms`. The virtual modem and the power line are in
`emcm.media.plc`, and `emcm.fleet.g3` wires them to this package.

The meter:

- `host.py` is the place to start. It sets its modem up through `modem_port.py`, joins with `joining.py`,
  and answers DLMS requests.
- `meter.py` has the objects that it serves, and `metrology.py` computes their values.

The coordinator:

- `coordinator.py` polls the nodes, and `registry.py` admits them.

Both ends:

- `names.py` has the OBIS codes, `settings.py` has what can be configured, and `stored.py` has the database's
  tables.

DLMS on real sockets, with no power line:

- `server_socket.py` serves a meter, for `dlms serve`.
- `readout.py` reads any meter, for `dlms read`. It talks through `client_socket.py`, and
  `object_results.py` reads each object.
"""
