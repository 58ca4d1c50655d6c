name: 20.3 A mass power cut on the power line
fleet:
  g3: {hops: 3, cycle_gap: 10m}
  endpoints: [{kind: g3, count: 5}]
steps:
  - expect_g3: polled
  - {fault: power_cut, for: 90m}
  - {expect_g3: not_joined, within: 0}
  - {expect_g3: polled, within: 3h}
  - {expect_readings: energy_delivered, quality: 1.2.32}
