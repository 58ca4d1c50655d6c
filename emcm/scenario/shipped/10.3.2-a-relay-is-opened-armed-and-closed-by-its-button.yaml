name: 10.3.2 A relay is opened, armed and closed by its button
fleet:
  metering: true
  endpoints: [{meter: {profile: i210c}}]
steps:
  - {request: disconnect, says: state open}
  # Until the relay is armed, the button does nothing.
  - press_button: all
  - {expect_field: "ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL", value: 0}
  - {request: arm, says: state armed}
  - {expect_field: "ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL", value: 0}
  - press_button: all
  - {expect_field: "ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL", value: 100}
  - wait: 16m
  - {expect_events: relay_0_open, state: clear, count: 1}
  - {request: disconnect, relay: 4, says: lockout}
  - {request: disconnect, relay: 5, status: refused}
