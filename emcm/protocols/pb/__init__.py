"""Protocol Buffers: the messages that emcm sends and stores, and two aids to working with them.

`make protos` generates each `*_pb2` module from the file of that name in `protos/`, so edit that file:

- `program_pb2`: program sequences and their results.
- `metering_pb2`: an endpoint's everyday work, such as readings and events.
- `control_pb2` and `operate_pb2`: what fleetctl asks of a live fleet.
- `backhaul_pb2`: what the controller and its shards say to each other over NATS.

Two modules are not generated. `plain.py` turns a message into JSON values, and `wire.py` reads and writes an
encoded message one field at a time.
"""
