name: 6.2.1 Writing a missing table
steps:
  - send:
      steps:
        - {write: MT999, hex: aa}
  - expect: OPERATION_LEVEL_FAILURE
    results:
      - {operation: 0, refused: iar}
