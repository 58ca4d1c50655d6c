name: 1.1.7 A corrupt payload and a corrupt header
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
    corrupt: payload
  - expect: DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
    corrupt: header
  - expect: DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE
  - expect_table: MT200
    hex: 00 00 00
