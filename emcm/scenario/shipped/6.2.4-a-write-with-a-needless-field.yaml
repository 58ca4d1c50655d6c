name: 6.2.4 A write with a needless field
steps:
  - send:
      steps:
        - raw: {action: C1219_ACTION_WRITE, tableType: MFG_TBL, tableNum: 200, offset: 0, tableData: a1 b2,
                delayMsec: 60000}
        - raw: {action: C1219_ACTION_WRITE, tableType: MFG_TBL, tableNum: 200, offset: 2, tableData: c3 d4,
                hexBitFieldMask: 0x0f, hexBitFieldValue: 0x01}
        - raw: {action: C1219_ACTION_WRITE, tableType: MFG_TBL, tableNum: 200, offset: 4, tableData: e5 f6,
                validation: {number: 7}}
    unchecked: true
  - {expect: SUCCESS, ended: 0s}
  - {expect_table: MT200, hex: a1 b2 c3 d4 e5 f6 00}
