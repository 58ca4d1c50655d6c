name: 7.1.1 Resets of the endpoint and the meter in mid-run
steps:
  - {fault: reset, after: operation 0}
  - {fault: meter_reset, after: operation 1}
  - send:
      retries: 2
      steps:
        - {write: MT200, offset: 0, hex: varied 100}
        - {write: MT200, offset: 100, hex: varied 100 from 100}
        - {write: MT200, offset: 200, hex: varied 100 from 200}
        - {read: MT200, offset: 0, length: 300}
  - expect: SUCCESS
    retries: 2
    sessions: 3
    operations: [3]
    results:
      - {operation: 3, hex: varied 300}
  - {expect_table: MT200, hex: varied 300}
