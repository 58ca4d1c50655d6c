name: 7.1.2 A reset in the last attempt
steps:
  - fault: reset
    after: operation 0
  - send:
      steps:
        - {write: MT200, offset: 0, text: r}
        - {write: MT200, offset: 1, text: an}
  - expect: NUM_EXCEPTION_RETRIES_EXCEEDED
    sessions: 1
  - expect_table: MT200
    hex: 72 00 00
