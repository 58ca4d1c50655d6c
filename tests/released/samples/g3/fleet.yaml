start: 2027-01-04T00:00:00Z
g3: {hops: 2, cycle_gap: 20m}
endpoints:
  - {group: near, kind: g3, modem: {watch_every: 10m}}
  - {group: far, kind: g3, meter: {profile: kv2c}, modem: {dialect: asf, watch_every: 10m}}
