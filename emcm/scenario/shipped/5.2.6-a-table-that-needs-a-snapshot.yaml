name: 5.2.6 A table that needs a snapshot procedure
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - send:
      steps:
        - read: MT203
  - expect: OPERATION_LEVEL_FAILURE
    results:
      - {operation: 0, refused: iar}
  - send:
      steps:
        - call: MP3
        - read: MT203
  - expect: SUCCESS
    results:
      - {operation: 1, hex: ca fe}
