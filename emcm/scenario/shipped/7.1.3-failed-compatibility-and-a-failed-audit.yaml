name: 7.1.3 Failed compatibility and a failed audit
steps:
  - {set_table: ST5, text: OLD}
  - send:
      retries: 2
      steps:
        - {require: ST5, offset: 0, text: OLD}
        - {require: ST1, offset: 0, text: ACME}
        - {write: MT200, offset: 0, text: ran}
  - wait: 1h
  - expect: COMPATIBILITY_FAILURE
    retries: 0
    sessions: 1
    results:
      - {operation: 1, text: EMCM}
  - {expect_table: MT200, hex: 00 00 00}
  # The meter drops the first write, so the audit fails once.
  # By then ST5 has changed, and the compatibility read would fail if it were made again.
  - fault: dropped_write
  - send:
      retries: 2
      verbosity: max
      steps:
        - {require: ST5, offset: 0, text: OLD}
        - {write: MT200, offset: 0, hex: varied 30}
        - {write: ST5, offset: 0, text: NEW}
        - {verify: MT200, offset: 0, hex: varied 30}
  - {expect: SUCCESS, retries: 1, sessions: 2, operations: [1, 2, 3]}
  - {expect_table: MT200, hex: varied 30}
  - {expect_table: ST5, text: NEW}
  # An audit that never passes uses up the retries.
  - send:
      retries: 2
      steps:
        - {verify: ST5, offset: 0, text: OLD}
  - {expect: AUDIT_FAILURE, retries: 2, sessions: 3, results: [{operation: 0, text: NEW}]}
