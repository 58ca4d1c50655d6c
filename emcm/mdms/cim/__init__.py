"""The Common Information Model (CIM) for metering, IEC 61968-9, as the head end speaks it at `/cim`.

A CIM message has a Header with a verb and a noun, like `get` and `MeterReadings`, and a Payload that holds
the noun's objects. Dotted codes, like `3.31.6.68`, name each type of reading, control and event.

`service` takes a call, and `requests` reads what it asks of the meters. `messages` encodes readings, events
and results, and `builder` makes the Header, Reply and Payload around them.
"""
