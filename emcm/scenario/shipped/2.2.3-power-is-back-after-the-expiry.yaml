name: 2.2.3 Power is back after the expiry
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
    start_in: 1h
    expire_in: 2h
  - wait: 10m
  - fault: power
    for: 170m
  - expect: TIME_EXPIRE
    ended: 3h
    sessions: 0
  - expect_table: MT200
    hex: 00 00 00
