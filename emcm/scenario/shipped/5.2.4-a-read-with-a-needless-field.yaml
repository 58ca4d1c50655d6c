name: 5.2.4 A read with a needless field
steps:
  - {set_table: ST5, hex: varied 20}
  - send:
      steps:
        - raw: {action: C1219_ACTION_READ, tableType: STD_TBL, tableNum: 5, delayMsec: 60000}
        - raw: {action: C1219_ACTION_READ, tableType: STD_TBL, tableNum: 5, tableData: aa bb}
        - raw: {action: C1219_ACTION_READ, tableType: STD_TBL, tableNum: 5, isFull: true, offset: 3}
    unchecked: true
  - expect: SUCCESS
    ended: 0s
    results:
      - {operation: 0, hex: varied 20}
      - {operation: 1, hex: varied 20}
      - {operation: 2, hex: varied 20}
  - {expect_table: ST5, hex: varied 20}
