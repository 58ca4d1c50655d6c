name: 2.1.4 An expiry now or past
steps:
  - send: &program
      steps:
        - {write: MT200, offset: 0, text: ran}
    expire_in: 0s
  - {expect: TIME_EXPIRE, ended: 0s, sessions: 0}
  - {send: *program, expire_in: -1h}
  - {expect: TIME_EXPIRE, ended: 0s, sessions: 0}
  - {expect_table: MT200, hex: 00 00 00}
  # An expiry just ahead does not stop it.
  - {send: *program, expire_in: 5s}
  - expect: SUCCESS
  - {expect_table: MT200, text: ran}
