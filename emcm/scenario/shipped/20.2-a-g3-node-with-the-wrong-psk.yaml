name: 20.2 A G3 node with the wrong PSK never joins
fleet:
  g3: {hops: 1, cycle_gap: 5m}
  endpoints:
    - {group: honest, kind: g3, count: 2}
    - {group: impostor, kind: g3, modem: {psk: wrong}}
steps:
  - {expect_g3: polled, to: honest}
  - wait: 20m
  - {expect_g3: not_joined, to: impostor, within: 0}
  - {expect_readings: energy_delivered, to: honest}
  - {expect_readings: energy_delivered, to: impostor, count: 0}
