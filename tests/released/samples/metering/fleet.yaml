# Every shipped model. The state is saved at 23:07 local time, so billing is read after the upgrade.
start: 2027-01-04T22:00:00-06:00
timezone: America/Chicago
metering: true
endpoints:
  - {group: generic, meter: {profile: generic}}
  - {group: kv2c, meter: {profile: kv2c}, order: {power_quality: 2h, power_quality_filter: [frequency]}}
  - {group: i210, meter: {profile: i210}}
  - {group: i210c, meter: {profile: "i210c:demand-lp"}}
  - {group: sgm3000, meter: {profile: sgm3000}}
  - {group: changed, meter: {profile: generic}}
  - {group: dark, meter: {profile: generic}, order: {billing: off}}
  - {group: jammed, meter: {profile: generic}, order: {billing: off}}
