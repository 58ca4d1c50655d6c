start: 2027-01-04T00:00:00Z
metering: true
g3: {cycle_gap: 30m}
endpoints:
  - {group: north, count: 2, meter: {profile: kv2c}}
  - {group: street, kind: g3}
