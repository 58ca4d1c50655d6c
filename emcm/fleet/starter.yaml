seed: 1
loads: varied
radio:
  loss: 10%
  latency: 200ms
endpoints:
  - group: north
    count: 12
    meter: {profile: kv2c}
  - group: south
    count: 8
    meter: {profile: kv2c}
