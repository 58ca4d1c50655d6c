name: 4.2 A dead meter
steps:
  - {fault: meter_dead, for: 1h}
  - send:
      steps:
        - read: ST1
  - {expect: C1218_LINK_FAILURE, operations: [], retries: 0}
  # It is tried again as often as the program allows.
  - send:
      retries: 2
      steps:
        - read: ST1
  - {expect: C1218_LINK_FAILURE, operations: [], retries: 2, sessions: 3, logons: 0}
