name: 2.1.3 A start minutes, hours and days ahead
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
    start_in: 5m
  - expect: SUCCESS
    started: 5m
    within: 1s
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
    start_in: 6h
  - expect: SUCCESS
    started: 6h
    within: 1s
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
    start_in: 4d
  - expect: SUCCESS
    started: 4d
    within: 1s
