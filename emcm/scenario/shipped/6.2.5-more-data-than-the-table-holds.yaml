name: 6.2.5 More data than the table holds
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - send:
      steps:
        - {write: MT201, text: nine long}
  - {expect: OPERATION_LEVEL_FAILURE, results: [{operation: 0, refused: onp}]}
  - {expect_table: MT201, hex: 01 02 03 04 05 06 07 08}
  # This write takes many messages, and only its last byte overruns. None of it is made.
  - {set_table: ST84, hex: varied 4000}
  - send:
      steps:
        - {write: ST84, offset: 3000, hex: varied 1001 from 9000}
  - {expect: OPERATION_LEVEL_FAILURE, results: [{operation: 0, refused: onp}]}
  - {expect_table: ST84, hex: varied 4000}
