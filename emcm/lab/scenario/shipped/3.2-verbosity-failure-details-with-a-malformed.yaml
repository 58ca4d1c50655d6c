name: 3.2 Verbosity failure_details with a malformed operation
steps:
  - send:
      verbosity: failure_details
      steps:
        - read: ST1
        - {write: MT200, offset: 0, text: ran}
        - {read: MT200, offset: 0, length: 3}
        - raw: {action: C1219_ACTION_WRITE}
        - read: ST5
    unchecked: true
  - expect: INVALID_OPERATION
    operations: [0, 2, 3]
  # This last operation's bytes are cut short.
  - send:
      steps:
        - read: ST1
        - {write: MT200, offset: 0, text: ran}
        - {read: MT200, offset: 0, length: 3}
    append: a2 01 02 28 ff
  - expect: OPERATION_DECODE_FAILURE
    operations: [0, 2, 3]
