name: 2.1.1 No start time
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
  - expect: SUCCESS
    started: 0s
    ended: 0s
    sessions: 1
  - expect_table: MT200
    text: ran
