name: 10.3.4 A reset in the middle of a demand reset
fleet:
  metering: true
  endpoints: [{meter: {profile: kv2c}}]
steps:
  - wait: 1m
  - {fault: reset, after: procedure 1}
  - {request: demand_reset, return_demands: true, says: max_demand_delivered}
  - {expect_field: ST23.NBR_DEMAND_RESETS, value: 1}
  - {request: crash_record, says: unplanned reset}
