name: 6.2.2 Writing a disabled table
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - send:
      steps:
        - {write: MT202, hex: aa bb cc dd}
  - {expect: OPERATION_LEVEL_FAILURE, results: [{operation: 0, refused: iar}]}
  - {expect_table: MT202, hex: 00 00 00 00}
  # The code is the meter's own, whichever that is.
  - send:
      steps:
        - {write: MT205, hex: aa bb cc dd}
  - {expect: OPERATION_LEVEL_FAILURE, results: [{operation: 0, refused: dlk}]}
