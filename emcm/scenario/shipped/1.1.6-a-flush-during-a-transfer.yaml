name: 1.1.6 A flush during a transfer
fleet:
  radio: {downlink_bps: 8000}
  endpoints: [{count: 1}]
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
        - {write: MT200, offset: 3, hex: varied 20000}
  - wait: 5s
  - flush: all
  - wait: 1h
  # Some of its 44 fragments went out, and not all.
  - expect: FLUSHED
    least_fragments: 5
    most_fragments: 43
    sessions: 0
  - {expect_table: MT200, hex: 00 00 00}
