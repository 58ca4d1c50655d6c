start: 2027-01-04T00:00:00Z
metering: true
endpoints:
  - {group: homes, meter: {profile: i210}}
  - {group: shops, meter: {profile: kv2c}}
  - {group: offices, meter: {profile: "i210c:demand-lp"}}
