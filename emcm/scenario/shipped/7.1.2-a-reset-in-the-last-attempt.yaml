name: 7.1.2 A reset in the last attempt
steps:
  # The first attempt gets past one write, and the second past two.
  - {fault: reset, after: operation 0}
  - {fault: reset, after: operation 1}
  - send:
      retries: 1
      steps:
        - {write: MT200, offset: 0, text: r}
        - {write: MT200, offset: 1, text: a}
        - {write: MT200, offset: 2, text: n}
  - wait: 1h
  - {expect: NUM_EXCEPTION_RETRIES_EXCEEDED, retries: 1, sessions: 2}
  - {expect_table: MT200, hex: 72 61 00}
  # With no retries, the first attempt is the last.
  - {fault: reset, after: operation 0}
  - send:
      steps:
        - {write: MT200, offset: 0, text: R}
        - {write: MT200, offset: 1, text: AN}
  - wait: 1h
  - {expect: NUM_EXCEPTION_RETRIES_EXCEEDED, retries: 0, sessions: 1}
  - {expect_table: MT200, hex: 52 61 00}
