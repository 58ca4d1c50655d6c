name: 1.1.6 A flush during a transfer
fleet:
  radio: {downlink_bps: 8000}
  endpoints: [{count: 1}]
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: The quick brown fox jumps over the lazy dog}
        - {read: MT200, offset: 4, length: 5}
    repeat: 300
  - wait: 5s
  - flush: all
  - expect: FLUSHED
    sessions: 0
  - wait: 1h
  - expect_table: MT200
    hex: 00 00 00
