name: 10.1.3 An endpoint with another meter sends no readings
fleet:
  metering: true
  endpoints: [{meter: {profile: generic}}]
steps:
  - wait: 1m
  - {marry: all, serial: "12345"}
  - wait: 130m
  - {expect_events: not_married, count: 3}
  - {expect_readings: energy_delivered, count: 0}
  - marry: all
  - wait: 20m
  - expect_readings: energy_delivered
