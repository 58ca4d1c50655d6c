name: 20.1 G3 nodes join and are polled, in both dialects
fleet:
  g3: {hops: 3, loss: 10%}
  endpoints:
    - {kind: g3, count: 3, modem: {dialect: harmony}}
    - {kind: g3, count: 3, modem: {dialect: asf}}
steps:
  - expect_g3: joined
  - expect_g3: polled
  - expect_readings: energy_delivered
