name: 1.1.4 Jamming during a transfer
fleet:
  radio: {downlink_bps: 8000}
  endpoints: [{count: 1}]
steps:
  - {fault: jam, in: 1s, for: 3s, every: 7s, times: 5}
  - send:
      steps:
        - {write: MT200, offset: 0, hex: varied 20000}
        - {read: MT200, offset: 0, length: 20000}
  # The request has 44 fragments, so the jamming has cost some.
  - expect: SUCCESS
    least_fragments: 50
    sessions: 1
    results:
      - {operation: 1, hex: varied 20000}
  - {expect_table: MT200, hex: varied 20000}
