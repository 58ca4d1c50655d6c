name: 2.2.1 Power is back before the start
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
    start_in: 1h
    expire_in: 2h
  - wait: 10m
  - fault: power
    for: 20m
  - wait: 49m58s
  - {expect_table: MT200, hex: 00 00 00}
  - expect: SUCCESS
    sessions: 1
    started: 1h
    within: 1s
  - expect_table: MT200
    text: ran
