name: 7.1.3 Failed compatibility and a failed audit
steps:
  - send:
      retries: 2
      steps:
        - {require: ST1, offset: 0, text: ACME}
        - {write: MT200, offset: 0, text: ran}
  - expect: COMPATIBILITY_FAILURE
    retries: 0
    sessions: 1
  - expect_table: MT200
    hex: 00 00 00
  # The meter drops the first write, so the audit fails once.
  - fault: dropped_write
  - send:
      retries: 2
      verbosity: max
      steps:
        - {require: ST1, offset: 0, text: EMCM}
        - {write: MT200, offset: 0, text: ran}
        - {verify: MT200, offset: 0, text: ran}
  - expect: SUCCESS
    retries: 1
    operations: [1, 2]
  - expect_table: MT200
    text: ran
