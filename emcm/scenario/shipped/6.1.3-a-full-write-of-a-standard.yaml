name: 6.1.3 A full write of a standard table
steps:
  - send:
      steps:
        - {write: ST6, hex: varied 230}
        - read: ST6
  - expect: SUCCESS
    results:
      - {operation: 1, hex: varied 230}
  - {expect_table: ST6, hex: varied 230}
