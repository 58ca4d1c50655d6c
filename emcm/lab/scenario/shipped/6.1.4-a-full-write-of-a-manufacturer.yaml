name: 6.1.4 A full write of a manufacturer table
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - send:
      steps:
        - {write: MT201, text: in full.}
        - read: MT201
  - expect: SUCCESS
    results:
      - {operation: 1, text: in full.}
