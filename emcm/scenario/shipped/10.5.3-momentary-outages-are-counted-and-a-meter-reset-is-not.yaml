name: 10.5.3 Momentary outages are counted, and a meter reset is not
fleet:
  metering: true
  endpoints: [{meter: {profile: sgm3000}}]
steps:
  - wait: 1m
  - {fault: blink, every: 1m, times: 3}
  - wait: 5m
  - {fault: meter_reset}
  - wait: 15m
  - {expect_events: momentary_outage, count: 3}
  - {expect_events: power_fail, count: 0}
