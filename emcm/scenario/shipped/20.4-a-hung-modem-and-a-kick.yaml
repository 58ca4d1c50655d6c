name: 20.4 A hung modem in a relay, and a kick
fleet:
  g3: {hops: 2}
  endpoints:
    - {group: relay, kind: g3}
    - {group: behind, kind: g3, count: 2}
steps:
  - expect_g3: polled
  - {fault: modem_hang, to: relay}
  - {expect_g3: not_joined, to: relay, within: 0}
  - {expect_g3: polled, within: 15m}
  - {fault: kick, to: behind}
  - {expect_g3: not_joined, to: behind, within: 0}
  - {expect_g3: polled, within: 15m}
