name: 6.2.5 More data than the table holds
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - send:
      steps:
        - {write: MT201, text: nine long}
  - expect: OPERATION_LEVEL_FAILURE
    results:
      - {operation: 0, refused: onp}
  - expect_table: MT201
    hex: 01 02 03 04 05 06 07 08
