name: 11.1.1 A refused password is not sent again
# The invariant no_lockout counts the passwords on the line.
steps:
  - {fault: wrong_password, for: 10m}
  - send: &program
      retries: 3
      steps:
        - {write: MT200, offset: 0, text: ran}
  - {expect: C1218_LINK_FAILURE, cause: password_refused, retries: 0, logons: 1}
  # Nor by another campaign, though the meter would accept it by now.
  - wait: 1h
  - send: *program
  - {expect: C1218_LINK_FAILURE, cause: password_refused, logons: 0}
  - {expect_table: MT200, hex: 00 00 00}
  - unlock: all
  - send: *program
  - {expect: SUCCESS, retries: 0}
  - {expect_table: MT200, text: ran}
  # A boot also ends the lock.
  - {fault: wrong_password, for: 1m}
  - send: *program
  - expect: C1218_LINK_FAILURE
  - {fault: reset, for: 2m}
  - send: *program
  - expect: SUCCESS
