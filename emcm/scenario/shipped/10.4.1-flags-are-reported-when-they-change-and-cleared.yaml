name: 10.4.1 Flags are reported when they change, and cleared
fleet:
  metering: true
  endpoints: [{meter: {profile: kv2c}}]
steps:
  - wait: 1m
  - {set_field: ST3.TAMPER_DETECT_FLAG, value: 1}
  - {set_field: MT72.UNDER_VOLTAGE, value: 1}
  - wait: 31m
  - {expect_events: flag_tamper, state: set, count: 1}
  - {expect_events: flag_under_voltage, state: set, count: 1}
  - {request: clear_flags, only: [low_battery], says: also_cleared tamper}
  - {expect_field: MT72.UNDER_VOLTAGE, value: 1}
  - {request: clear_flags, says: flags none}
  - {expect_field: ST3.TAMPER_DETECT_FLAG, value: 0}
  - {expect_field: MT72.UNDER_VOLTAGE, value: 0}
  - {expect_events: flag_tamper, state: clear, count: 1}
