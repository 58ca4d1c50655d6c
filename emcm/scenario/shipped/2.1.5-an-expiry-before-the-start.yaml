name: 2.1.5 An expiry before the start
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
    start_in: 2h
    expire_in: 1h
  - expect: TIME_EXPIRE
    ended: 1h
    within: 1s
  - wait: 2h
  - {expect: TIME_EXPIRE, sessions: 0}
  - expect_table: MT200
    hex: 00 00 00
