name: 3.2 Verbosity failure_details with a malformed operation
steps:
  - send:
      verbosity: failure_details
      steps:
        - read: ST1
        - {write: MT200, offset: 0, hex: varied 40}
        - {read: MT200, offset: 0, length: 40}
        - raw: {action: C1219_ACTION_WRITE}
        - {write: MT200, offset: 0, text: never}
        - read: ST5
    unchecked: true
  - expect: INVALID_OPERATION
    operations: [0, 2, 3]
    results:
      - {operation: 0, size: 32, as_in_meter: true}
      - {operation: 2, hex: varied 40}
      - {operation: 3, size: 0}
  - {expect_table: MT200, hex: varied 40}
  # This last operation's bytes are cut short.
  - send:
      steps:
        - read: ST1
        - {write: MT200, offset: 0, hex: varied 40 from 100}
        - {read: MT200, offset: 0, length: 40}
    append: a2 01 02 28 ff
  - expect: OPERATION_DECODE_FAILURE
    operations: [0, 2, 3]
    results:
      - {operation: 0, size: 32, as_in_meter: true}
      - {operation: 2, hex: varied 40 from 100}
