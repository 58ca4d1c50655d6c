# The fleet of `docker compose up`: two access points, so one for each shard. docs/reference/fleet.md lists every key.
seed: 1
timezone: America/Chicago
radio:
  loss: 10%
  latency: 200ms
  endpoints_per_access_point: 100
endpoints:
  - group: north
    count: 120
    meter: {profile: kv2c}
  - group: south
    count: 80
    meter: {profile: kv2c}
