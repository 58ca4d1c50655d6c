name: 5.1.6 A series of reads
steps:
  - send:
      steps:
        - read: ST0
        - read: ST1
        - read: ST5
        - {read: MT200, offset: 4, length: 5}
  - expect: SUCCESS
    operations: [0, 1, 2, 3]
    results:
      - {operation: 0, as_in_meter: true}
      - {operation: 1, as_in_meter: true}
      - {operation: 2, as_in_meter: true}
      - {operation: 3, as_in_meter: true}
