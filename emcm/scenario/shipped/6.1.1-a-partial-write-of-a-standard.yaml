name: 6.1.1 A partial write of a standard table
steps:
  - {set_table: ST6, hex: varied 230}
  - send:
      steps:
        - {write: ST6, offset: 17, hex: varied 100 from 5000}
        - {read: ST6, offset: 17, length: 100}
  - expect: SUCCESS
    results:
      - {operation: 1, hex: varied 100 from 5000}
  - {expect_table: ST6, hex: varied 17}
  - {expect_table: ST6, offset: 17, hex: varied 100 from 5000}
  - {expect_table: ST6, offset: 117, hex: varied 113 from 117}
