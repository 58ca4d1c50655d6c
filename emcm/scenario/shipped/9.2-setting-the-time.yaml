name: 9.2 Setting the time
fleet:
  timezone: America/Chicago
  start: 2027-07-19T14:37:21
  endpoints:
    - meter: {profile: generic}
    - meter: {profile: big-endian-meter.yml}
steps:
  - shift_clock: -3h
  - expect_clock: -3h
  - send: {steps: [set_time]}
  - expect: SUCCESS
  - expect_clock: 0s
  # Wrong in every field, from the year to the second.
  - shift_clock: 410d5h11m17s
  - expect_clock: 410d5h11m17s
  - send: {steps: [set_time]}
  - expect: SUCCESS
  - expect_clock: 0s
