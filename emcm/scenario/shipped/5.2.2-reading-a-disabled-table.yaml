name: 5.2.2 Reading a disabled table
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - send:
      steps:
        - read: MT202
        - read: ST1
  - {expect: OPERATION_LEVEL_FAILURE, operations: [0], results: [{operation: 0, refused: iar, size: 0}]}
  # The code is the meter's own, whichever that is.
  - send:
      steps:
        - read: MT205
  - {expect: OPERATION_LEVEL_FAILURE, results: [{operation: 0, refused: dlk, size: 0}]}
