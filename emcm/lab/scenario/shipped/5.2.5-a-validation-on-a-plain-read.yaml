name: 5.2.5 A validation on a plain read
steps:
  - send:
      steps:
        - raw: {action: C1219_ACTION_READ, tableType: STD_TBL, tableNum: 1, validation: {number: 1}}
    unchecked: true
  - expect: INVALID_OPERATION
