name: 6.2.4 A write with a needless field
steps:
  - send:
      steps:
        - raw: {action: C1219_ACTION_WRITE, tableType: MFG_TBL, tableNum: 200, offset: 0, tableData: aa,
                delayMsec: 60000}
  - expect: SUCCESS
    ended: 0s
  - expect_table: MT200
    hex: aa 00
