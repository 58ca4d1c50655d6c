name: 1.1.1 A request of one fragment
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, hex: varied 300}
        - {read: MT200, offset: 0, length: 300}
        - read: ST1
  - expect: SUCCESS
    least_fragments: 1
    most_fragments: 1
    operations: [1, 2]
    results:
      - {operation: 1, hex: varied 300}
      - {operation: 2, size: 32, as_in_meter: true}
