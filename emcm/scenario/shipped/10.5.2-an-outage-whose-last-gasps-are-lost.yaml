name: 10.5.2 An outage whose last gasps are lost
fleet:
  metering: true
  endpoints: [{meter: {profile: i210c}}]
steps:
  - wait: 1m
  - {fault: jam, for: 5m}
  - {fault: power_cut, for: 10m}
  - wait: 9m
  - {expect_events: power_fail, count: 0}
  - wait: 2m
  - {expect_events: power_fail, count: 2}
  - {expect_events: power_restored, count: 1}
