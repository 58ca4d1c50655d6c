name: 10.1.1 Every model boots and is authorised
fleet:
  metering: true
  endpoints:
    - {group: generic, meter: {profile: generic}}
    - {group: kv2c, meter: {profile: kv2c}}
    - {group: i210, meter: {profile: i210}}
    - {group: i210c, meter: {profile: i210c}}
    - {group: sgm3000, meter: {profile: sgm3000}}
steps:
  - wait: 20m
  - {expect_events: boot, count: 1}
  - {expect_readings: energy_delivered, kind: register}
  - {expect_readings: energy_delivered, count: 1}
