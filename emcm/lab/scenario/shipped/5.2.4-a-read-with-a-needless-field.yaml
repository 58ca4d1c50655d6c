name: 5.2.4 A read with a needless field
steps:
  - send:
      steps:
        - raw: {action: C1219_ACTION_READ, tableType: STD_TBL, tableNum: 1, delayMsec: 60000}
  - expect: SUCCESS
    ended: 0s
    results:
      - {operation: 0, as_in_meter: true}
