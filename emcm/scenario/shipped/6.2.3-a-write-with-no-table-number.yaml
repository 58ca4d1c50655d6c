name: 6.2.3 A write with no table number
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  - send:
      steps:
        - raw: {action: C1219_ACTION_WRITE, tableType: MFG_TBL, tableData: aa bb cc dd}
    unchecked: true
  - {expect: INVALID_OPERATION, operations: [0]}
  - {expect_table: MT0, hex: 00 00 00 00}
  # The number 0 is a real table's.
  - send:
      steps:
        - raw: {action: C1219_ACTION_WRITE, tableType: MFG_TBL, tableNum: 0, tableData: aa bb cc dd}
  - expect: SUCCESS
  - {expect_table: MT0, hex: aa bb cc dd}
