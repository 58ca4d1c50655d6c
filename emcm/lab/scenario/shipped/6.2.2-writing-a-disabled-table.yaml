name: 6.2.2 Writing a disabled table
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - send:
      steps:
        - {write: MT202, hex: aa}
  - expect: OPERATION_LEVEL_FAILURE
    results:
      - {operation: 0, refused: iar}
