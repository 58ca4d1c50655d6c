# The fleet of exports.sql, which stopped with one hour's file written and some late readings noted.
start: 2027-01-04T00:00:00Z
metering: true
endpoints: [{group: north, meter: {profile: i210}}]
exports:
  - {name: hourly, every: 1h, wait: 0s, folder: out, to: [north], kind: interval, quantity: energy_delivered}
