name: 2.1.4 An expiry now or past
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
    expire_in: 0s
  - expect: TIME_EXPIRE
    ended: 0s
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
    expire_in: -1h
  - expect: TIME_EXPIRE
    ended: 0s
  - expect_table: MT200
    hex: 00 00 00
