name: 5.2.2 Reading a disabled table
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - send:
      steps:
        - read: MT202
  - expect: OPERATION_LEVEL_FAILURE
    results:
      - {operation: 0, refused: iar}
