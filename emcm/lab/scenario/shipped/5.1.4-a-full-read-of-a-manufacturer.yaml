name: 5.1.4 A full read of a manufacturer table
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - send:
      steps:
        - read: MT201
  - expect: SUCCESS
    results:
      - {operation: 0, size: 8, as_in_meter: true}
