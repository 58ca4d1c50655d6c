name: 1.2.2 Flushing part of a group
fleet:
  radio: {downlink_bps: 8000, loss: 10%}
  endpoints:
    - {group: north, count: 4}
    - {group: south, count: 2}
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: The quick brown fox jumps over the lazy dog}
        - {read: MT200, offset: 4, length: 5}
    repeat: 300
  - wait: 5s
  - flush: south
  - expect: FLUSHED
    to: south
  - expect: SUCCESS
    to: north
    results:
      - {operation: 1, text: quick}
      - {operation: 599, text: quick}
  - expect_table: MT200
    to: south
    hex: 00 00 00
  - expect_table: MT200
    to: north
    text: The quick brown fox jumps over the lazy dog
