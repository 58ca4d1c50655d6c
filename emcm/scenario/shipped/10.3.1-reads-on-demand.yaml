name: 10.3.1 Reads on demand
fleet:
  metering: true
  endpoints:
    - {group: generic, meter: {profile: generic}}
    - {group: kv2c, meter: {profile: kv2c}}
    - {group: i210, meter: {profile: i210}}
    - {group: i210c, meter: {profile: i210c}}
    - {group: sgm3000, meter: {profile: sgm3000}}
steps:
  - wait: 61m
  - {request: ping, status: ok}
  - {request: billing, only: energy_delivered, says: kWh}
  - {request: billing, only: energy_deliverd, status: refused, says: did you mean}
  - {request: load_profile, to: i210c, since: 1h, readings: 8}
  - {request: load_profile, to: i210c, since: 5h, status: refused}
  - {request: load_profile, to: i210, status: refused}
  - {request: read_table, table: ST5, length: 2, says: hex 2020}
  - {request: device_info, to: kv2c, says: model kV2}
