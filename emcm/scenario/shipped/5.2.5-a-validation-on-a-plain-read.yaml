name: 5.2.5 A validation on a plain read
steps:
  # The validation would hold, and still the read is invalid.
  - send:
      steps:
        - raw: {action: C1219_ACTION_READ, tableType: MFG_TBL, tableNum: 200, offset: 0, maxLength: 1,
                validation: {number: 0}}
    unchecked: true
  - {expect: INVALID_OPERATION, results: [{operation: 0, size: 0}]}
