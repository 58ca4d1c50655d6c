name: 10.2.5 Billing from a self read, with a daily demand reset
fleet:
  metering: true
  start: 2027-01-04T23:00:00Z
  endpoints: [{meter: {profile: kv2c}, order: {use_self_read: true, demand_reset: daily}}]
steps:
  - wait: 80m
  - {expect_readings: max_demand_delivered, kind: register, count: 2}
  - {expect_events: demand_reset, count: 1}
  - {expect_field: ST23.NBR_DEMAND_RESETS, value: 1}
