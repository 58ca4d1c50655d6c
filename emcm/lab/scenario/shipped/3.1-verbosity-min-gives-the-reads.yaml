name: 3.1 Verbosity min gives the reads
steps:
  - send:
      verbosity: min
      steps:
        - read: ST1
        - {write: MT200, offset: 0, text: ran}
        - {read: MT200, offset: 0, length: 3}
  - expect: SUCCESS
    operations: [0, 2]
    results:
      - {operation: 2, text: ran}
