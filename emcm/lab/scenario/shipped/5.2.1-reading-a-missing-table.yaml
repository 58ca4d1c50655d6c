name: 5.2.1 Reading a missing table
steps:
  - send:
      steps:
        - read: MT999
  - expect: OPERATION_LEVEL_FAILURE
    results:
      - {operation: 0, refused: iar}
