name: 9.3 A delay of 60 s
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: r}
        - wait: 60s
        - {write: MT200, offset: 1, text: an}
  - wait: 60s
  - {expect_table: MT200, hex: 72 00 00}
  - {expect: SUCCESS, ended: 60s, sessions: 1, logons: 1, retries: 0}
  - {expect_table: MT200, text: ran}
