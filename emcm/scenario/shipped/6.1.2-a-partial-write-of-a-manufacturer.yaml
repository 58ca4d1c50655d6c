name: 6.1.2 A partial write of a manufacturer table
steps:
  - {set_table: MT200, hex: varied 20480}
  - send:
      steps:
        - {write: MT200, offset: 4100, hex: varied 100 from 30000}
        - {read: MT200, offset: 4100, length: 100}
  - expect: SUCCESS
    results:
      - {operation: 1, hex: varied 100 from 30000}
  - {expect_table: MT200, hex: varied 4100}
  - {expect_table: MT200, offset: 4100, hex: varied 100 from 30000}
  - {expect_table: MT200, offset: 4200, hex: varied 16280 from 4200}
