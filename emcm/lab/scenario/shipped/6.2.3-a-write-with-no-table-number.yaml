name: 6.2.3 A write with no table number
steps:
  - send:
      steps:
        - raw: {action: C1219_ACTION_WRITE, tableType: MFG_TBL, tableData: aa}
    unchecked: true
  - expect: INVALID_OPERATION
  - expect_table: MT200
    hex: 00 00 00
