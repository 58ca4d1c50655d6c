# The fleet for examples/kv2c-update.yaml. docs/reference/fleet.md lists every key.
seed: 1
timezone: America/Chicago
radio:
  loss: 10%
  latency: 200ms
endpoints:
  - group: north
    count: 120
    meter: {profile: kv2c}
  - group: south
    count: 80
    meter: {profile: kv2c}
