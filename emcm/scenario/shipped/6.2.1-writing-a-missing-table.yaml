name: 6.2.1 Writing a missing table
steps:
  - send:
      steps:
        - {write: MT999, hex: aa}
        - {write: MT200, offset: 0, text: never}
  - {expect: OPERATION_LEVEL_FAILURE, operations: [0], results: [{operation: 0, refused: iar}]}
  - {expect_table: MT200, hex: 00 00 00}
