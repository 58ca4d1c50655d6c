name: 4.2 A dead meter
steps:
  - fault: meter_dead
    for: 1h
  - send:
      steps:
        - read: ST1
  - expect: C1218_LINK_FAILURE
