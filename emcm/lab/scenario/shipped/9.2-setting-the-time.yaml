name: 9.2 Setting the time
fleet:
  timezone: America/Chicago
  endpoints: [{count: 1}]
steps:
  - shift_clock: -3h
  - expect_clock: -3h
  - send:
      steps:
        - set_time
  - expect: SUCCESS
  - expect_clock: 0s
