name: 10.3.2 A relay is opened, armed and closed by its button
fleet:
  metering: true
  endpoints: [{meter: {profile: i210c}}]
steps:
  - {request: disconnect, says: state open}
  - {request: arm, says: state armed}
  - press_button: all
  - wait: 16m
  - {expect_events: relay_0_open, state: clear, count: 1}
  - {request: disconnect, relay: 4, says: lockout}
  - {request: disconnect, relay: 5, status: refused}
