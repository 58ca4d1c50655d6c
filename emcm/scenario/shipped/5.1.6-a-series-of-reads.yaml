name: 5.1.6 A series of reads of all four kinds
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - {set_table: ST6, hex: varied 230}
  - {set_table: MT200, hex: varied 500 from 1000}
  - {set_table: ST5, hex: varied 20 from 2000}
  - {set_table: MT201, hex: varied 8 from 3000}
  - send:
      steps:
        - {read: ST6, offset: 30, length: 50}
        - {read: MT200, offset: 100, length: 300}
        - read: ST5
        - read: MT201
        - {read: ST6, offset: 31, length: 50}
  - expect: SUCCESS
    operations: [0, 1, 2, 3, 4]
    results:
      - {operation: 0, hex: varied 50 from 30}
      - {operation: 1, hex: varied 300 from 1100}
      - {operation: 2, hex: varied 20 from 2000}
      - {operation: 3, hex: varied 8 from 3000}
      - {operation: 4, hex: varied 50 from 31}
