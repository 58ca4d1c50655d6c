name: 2.2.4 An abort while waiting
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
    start_in: 1h
    expire_in: 2h
  - wait: 10m
  - abort: all
  - expect: ABORTED
    ended: 10m
  - wait: 3h
  - {expect: ABORTED, sessions: 0}
  - expect_table: MT200
    hex: 00 00 00
