name: 20.6 G3 beside ANSI endpoints, with noise on every wire
fleet:
  endpoints:
    - {group: north, count: 2}
    - {group: street, kind: g3, count: 3}
steps:
  - {fault: noise, to: street, for: 5m}
  - {fault: loss, to: street, for: 5m}
  - send: {steps: [{read: ST1}]}
  - {expect: SUCCESS, to: north}
  - expect_g3: polled
  - {fault: unplug, to: street, for: 5m}
  - {expect_g3: not_joined, within: 2m}
  - expect_g3: polled
