name: 10.4.2 Power quality on each model
fleet:
  metering: true
  endpoints:
    - {group: generic, meter: {profile: generic}}
    - {group: kv2c, meter: {profile: kv2c}}
    - {group: i210, meter: {profile: i210}}
    - {group: i210c, meter: {profile: i210c}}
    - {group: sgm3000, meter: {profile: sgm3000}}
steps:
  - wait: 46m
  - {disturb: swell, count: 7}
  - wait: 31m
  # A counter gives all seven. A log gives the oldest five records, and a count of all.
  - {expect_events: swell, to: i210, within: 40m, count: 7}
  - {expect_events: swell, to: "kv2c,i210c,sgm3000", within: 40m, count: 5}
  - {expect_events: quality_counts, to: "kv2c,i210c,sgm3000", within: 40m, count: 1}
  - {request: power_quality, to: kv2c, phasors: true, diagnostics: true, says: current_angle_c}
  - {request: power_quality, to: "i210c,sgm3000", only: temperature, readings: 1}
  - {request: power_quality, to: "generic,i210", status: refused}
