name: 10.1.2 A new multiplier needs a new authorisation
fleet:
  metering: true
  endpoints: [{meter: {profile: i210c}}]
steps:
  - wait: 20m
  - send:
      steps:
        - {write: ST15, offset: 0, hex: "0a 00 00 00"}
  - expect: SUCCESS
  - wait: 2h
  - {expect_events: configuration_changed, count: 1}
  - {expect_readings: energy_delivered, within: 1h, at_least: 3}
