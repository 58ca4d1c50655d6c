name: 6.1.3 A partial write of a manufacturer table
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - send:
      steps:
        - {write: MT201, offset: 2, hex: aa bb}
        - read: MT201
  - expect: SUCCESS
    results:
      - {operation: 1, hex: 01 02 aa bb 05 06 07 08}
