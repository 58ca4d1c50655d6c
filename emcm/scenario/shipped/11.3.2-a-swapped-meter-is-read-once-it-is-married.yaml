name: 11.3.2 A swapped meter is read only once it is married
# The invariant filed_under_its_meter checks the serial number of every reading.
fleet:
  metering: true
  endpoints: [{meter: {profile: i210c}}]
steps:
  - wait: 35m
  - fault: meter_swap
  - wait: 1h
  - expect_events: not_married
  - {expect_readings: energy_delivered, count: 2}
  - {request: disconnect, status: failed}
  - {expect_field: "ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL", value: 100}
  - marry: all
  - wait: 1h
  - {expect_readings: energy_delivered, within: 1h, quality: 1.0.0, count: 4}
