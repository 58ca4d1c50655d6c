name: 6.2.6 A write that needs a procedure first
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - send:
      steps:
        - {write: MT204, hex: aa}
  - expect: OPERATION_LEVEL_FAILURE
    results:
      - {operation: 0, refused: iar}
  - expect_table: MT204
    hex: '00'
  - send:
      steps:
        - call: MP4
        - {write: MT204, hex: aa}
  - expect: SUCCESS
  - expect_table: MT204
    hex: aa
