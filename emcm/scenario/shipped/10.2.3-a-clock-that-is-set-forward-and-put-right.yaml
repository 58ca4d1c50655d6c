name: 10.2.3 A clock that is set forward, and put right
fleet:
  metering: true
  endpoints: [{meter: {profile: i210c}}]
steps:
  - wait: 20m
  - shift_clock: 1h
  - wait: 2h
  - expect_clock: 0s
  - {expect_events: clock_set, count: 1}
  - {expect_readings: energy_delivered, count: 9}
  - {expect_readings: energy_delivered, quality: 1.4.64, count: 1}
  - {expect_readings: energy_delivered, quality: 1.4.128, count: 1}
