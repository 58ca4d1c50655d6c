name: 11.1.2 A busy meter is sent at most three passwords
# The invariant no_lockout counts the passwords on the line.
fleet:
  endpoints: [{meter: {password_file: example-password.txt}}]
steps:
  # The third packet is the logon, and the password comes next.
  - {fault: meter_busy, after: packet 3, for: 14s}
  - send: &program
      retries: 3
      steps:
        - read: ST5
  - {expect: C1218_LINK_FAILURE, cause: password_unanswered, logons: 1}
  - unlock: all
  - wait: 1m
  - send: *program
  - expect: SUCCESS
