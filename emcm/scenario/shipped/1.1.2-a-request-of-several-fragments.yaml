name: 1.1.2 A request of several fragments
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, hex: varied 1200}
        - {write: MT200, offset: 1200, hex: varied 800 from 1200}
        - {read: MT200, offset: 0, length: 2000}
  - expect: SUCCESS
    least_fragments: 5
    most_fragments: 5
    operations: [2]
    results:
      - {operation: 2, hex: varied 2000}
  - {expect_table: MT200, hex: varied 2000}
