"""DLMS/COSEM (IEC 62056): the protocol in which a client reads a G3 meter, and many other meters.

COSEM, the Companion Specification for Energy Metering, models a meter as objects. Each has a class, numbered
attributes, and a logical name of six numbers, such as 1.0.1.8.0.255, which is its OBIS (Object Identification
System) code. DLMS, the Device Language Message Specification, gives the messages that reach those objects. A
message is called an APDU, for application protocol data unit.

A client opens an association with the meter, which is the server, reads attributes with GET, and releases the
association. That is all that this package has: no writing, no short names and no encryption. It does no I/O.

Start at the two sides:

- `client.py` makes requests, and `matching.py` tells their answers from late and repeated ones.
- `server.py` answers them, from objects that are declared with `objects.py`.

They share the codecs:

- `wrapper.py`: the header that goes before an APDU on TCP and UDP.
- `association.py`: the APDUs that open and release an association.
- `get.py`: the APDUs of GET, and OBIS codes as text. `selection.py` asks for part of a profile.
- `data.py`: typed values. `times.py` has date-times, `units.py` has units, and `display.py` makes values
  fit for JSON and for people.
- `reader.py`: lengths, reading bytes safely, and `DlmsError`.
"""
