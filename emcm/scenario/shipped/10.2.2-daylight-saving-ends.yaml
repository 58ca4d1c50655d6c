name: 10.2.2 Daylight saving ends
fleet:
  metering: true
  timezone: America/Chicago
  start: 2027-11-07T00:00:00
  endpoints: [{meter: {profile: kv2c}}]
steps:
  - wait: 4h1m
  - {expect_readings: energy_delivered, count: 16}
  - {expect_readings: energy_delivered, quality: 1.4.16, count: 8}
  # It is the earlier half that is marked.
  - {expect_readings: energy_delivered, quality: 1.4.16, within: 2h, count: 0}
