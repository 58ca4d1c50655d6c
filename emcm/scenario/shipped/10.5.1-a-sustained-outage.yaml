name: 10.5.1 A sustained outage
fleet:
  metering: true
  endpoints:
    - {group: generic, meter: {profile: generic}}
    - {group: kv2c, meter: {profile: kv2c}}
    - {group: i210, meter: {profile: i210}}
    - {group: i210c, meter: {profile: i210c}}
    - {group: sgm3000, meter: {profile: sgm3000}}
steps:
  - wait: 1m
  - {fault: power_cut, for: 40m}
  - wait: 1m
  - {expect_events: power_fail, state: set, count: 1}
  - wait: 1h
  - {expect_events: power_fail, count: 2}
  - {expect_events: power_restored, count: 1}
  - {expect_readings: energy_delivered, to: i210c, quality: 1.2.32, count: 3}
