name: 5.2.3 A read with no table number
steps:
  - send:
      steps:
        - raw: {action: C1219_ACTION_READ, tableType: STD_TBL}
    unchecked: true
  - {expect: INVALID_OPERATION, results: [{operation: 0, size: 0}]}
  # The number 0 is a real table's.
  - send:
      steps:
        - raw: {action: C1219_ACTION_READ, tableType: STD_TBL, tableNum: 0}
  - {expect: SUCCESS, results: [{operation: 0, as_in_meter: true}]}
