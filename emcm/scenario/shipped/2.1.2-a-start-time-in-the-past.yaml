name: 2.1.2 A start time in the past
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
    start_in: -1h
  - expect: SUCCESS
    started: 0s
    ended: 0s
    sessions: 1
  - expect_table: MT200
    text: ran
