name: 1.2.2 Flushing part of a group
fleet:
  radio: {downlink_bps: 8000, loss: 10%}
  endpoints:
    - {group: north, count: 4}
    - {group: south, count: 2}
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, hex: varied 20000}
        - {read: MT200, offset: 0, length: 20000}
  - wait: 5s
  - flush: south
  - expect: SUCCESS
    to: north
    sessions: 1
    results:
      - {operation: 1, hex: varied 20000}
  - {expect_table: MT200, to: north, hex: varied 20000}
  - wait: 1h
  - {expect: FLUSHED, to: south, sessions: 0}
  - {expect_table: MT200, to: south, hex: 00 00 00}
