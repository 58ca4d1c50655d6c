name: 5.1.4 A full read of a manufacturer table
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - {set_table: MT201, hex: varied 8}
  - {set_table: MT200, hex: varied 20480 from 100}
  - send:
      steps:
        - read: MT201
        - read: MT200               # as long as a read may be
  - expect: SUCCESS
    results:
      - {operation: 0, hex: varied 8, as_in_meter: true}
      - {operation: 1, hex: varied 20480 from 100, as_in_meter: true}
