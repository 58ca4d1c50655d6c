name: 11.2.1 A stuck relay
fleet:
  metering: true
  endpoints: [{meter: {profile: i210c}}]
steps:
  - wait: 1m
  - {fault: stuck_relay, for: 5m}
  - {request: disconnect, status: failed}
  - {expect_field: "ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL", value: 100}
  - wait: 5m
  - {request: disconnect, status: ok}
  - {expect_field: "ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL", value: 0}
  - {fault: stuck_relay, for: 5m}
  - {request: connect, status: failed}
  - {expect_field: "ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL", value: 0}
