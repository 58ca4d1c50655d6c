name: 10.3.3 A relay command that arrives late is not run
fleet:
  metering: true
  endpoints: [{meter: {profile: sgm3000}}]
steps:
  - wait: 1m
  - {fault: jam, for: 2m}
  - {request: disconnect, end: 1m, status: expired}
  - wait: 20m
  - {expect_field: "ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL", value: 100}
