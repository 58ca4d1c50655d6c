name: 10.4.3 A 16-bit event counter wraps
fleet:
  metering: true
  endpoints: [{meter: {profile: i210}}]
steps:
  - {set_counter: swell, value: 65530}
  - wait: 16m
  - {disturb: swell, count: 9}
  - {expect_field: MT112.SWELL_COUNT, value: 3}
  - wait: 31m
  - {expect_events: swell, count: 9}
