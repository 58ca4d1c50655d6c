name: 1.1.4 Jamming during a transfer
fleet:
  radio: {downlink_bps: 8000}
  endpoints: [{count: 1}]
steps:
  - fault: jam
    for: 3s
    every: 7s
    times: 5
    in: 1s
  - send:
      steps:
        - {write: MT200, offset: 0, text: The quick brown fox jumps over the lazy dog}
        - {read: MT200, offset: 4, length: 5}
    repeat: 300
  - expect: SUCCESS
    results:
      - {operation: 1, text: quick}
      - {operation: 599, text: quick}
