name: 1.1.7 A corrupt payload and a corrupt header
steps:
  - send: &program
      steps:
        - {write: MT200, offset: 0, hex: varied 1000}
    corrupt: payload
  - {expect: DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE, sessions: 0}
  - {send: *program, corrupt: header}
  - {expect: DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE, sessions: 0}
  - {expect_table: MT200, hex: 00 00 00}
  # Unspoilt, the same request runs.
  - send: *program
  - expect: SUCCESS
  - {expect_table: MT200, hex: varied 1000}
