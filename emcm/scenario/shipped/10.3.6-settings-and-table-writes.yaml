name: 10.3.6 Settings and table writes
fleet:
  metering: true
  endpoints: [{meter: {profile: generic}}]
steps:
  - {request: setting, name: outage_limit, value: 90s, status: ok}
  - {fault: reset}
  - wait: 1m
  - {request: setting, name: outage_limit, says: outage_limit 90000}
  - {request: write_table, table: ST5, offset: 2, hex: "41 42", status: ok}
  - {expect_table: ST5, offset: 2, text: AB}
