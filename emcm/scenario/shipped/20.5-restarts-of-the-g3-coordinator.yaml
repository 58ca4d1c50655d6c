name: 20.5 Restarts of the G3 coordinator, while nodes join and after
fleet:
  g3: {hops: 2}
  endpoints: [{kind: g3, count: 4}]
steps:
  - {fault: coordinator_restart, in: 20s, for: 2s, every: 7s, times: 10}
  - expect_g3: polled
  - {fault: coordinator_restart, for: 10m}
  - {expect_g3: polled, within: 20m}
