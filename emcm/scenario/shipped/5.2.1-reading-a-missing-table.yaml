name: 5.2.1 Reading a missing table
steps:
  - send:
      steps:
        - read: MT999
        - read: ST1
  - {expect: OPERATION_LEVEL_FAILURE, operations: [0], results: [{operation: 0, refused: iar, size: 0}]}
  # MT200 is there, and ST200 is not.
  - send:
      steps:
        - {read: ST200, offset: 0, length: 4}
  - {expect: OPERATION_LEVEL_FAILURE, operations: [0], results: [{operation: 0, refused: iar, size: 0}]}
