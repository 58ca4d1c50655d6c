name: 5.2.3 A read with no table number
steps:
  - send:
      steps:
        - raw: {action: C1219_ACTION_READ, tableType: STD_TBL}
    unchecked: true
  - expect: INVALID_OPERATION
