name: 2.2.2 Power is back after the start
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
    start_in: 1h
    expire_in: 2h
  - wait: 10m
  - fault: power
    for: 80m
  - wait: 79m58s
  - {expect_table: MT200, hex: 00 00 00}
  - expect: SUCCESS
    sessions: 1
    started: 90m
  - expect_table: MT200
    text: ran
