name: 10.2.4 Gaps are filled after hours off the air
fleet:
  metering: true
  endpoints: [{meter: {profile: i210}}, {meter: {profile: i210c}}]
steps:
  - wait: 20m
  - {fault: jam, for: 3h}
  - wait: 7h
  - {expect_readings: energy_delivered, count: 29}
