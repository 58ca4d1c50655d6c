name: 1.1.5 Power cuts during a transfer
fleet:
  radio: {downlink_bps: 8000}
  endpoints: [{count: 1}]
steps:
  # The checkers fail any scenario in which an acknowledged fragment is asked for again.
  - fault: power
    for: 2s
    every: 9s
    times: 3
    in: 8s
  - send:
      steps:
        - {write: MT200, offset: 0, text: The quick brown fox jumps over the lazy dog}
        - {read: MT200, offset: 4, length: 5}
    repeat: 300
  - expect: SUCCESS
    results:
      - {operation: 1, text: quick}
      - {operation: 599, text: quick}
