name: 11.2.2 The line drops just after a relay command
fleet:
  metering: true
  endpoints: [{meter: {profile: i210c}}]
steps:
  - wait: 1m
  # The endpoint looks again, and finds that the relay has moved.
  - {fault: unplug, after: procedure 1, for: 10s}
  - {request: disconnect, status: ok}
  - {expect_field: "ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL", value: 0}
  # While the line stays down, it can't find out.
  - {fault: unplug, after: procedure 1, for: 2h}
  - {request: connect, status: unknown}
  - {expect_field: "ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL", value: 100}
