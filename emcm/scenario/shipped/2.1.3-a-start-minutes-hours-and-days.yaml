name: 2.1.3 A start minutes, hours and days ahead
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: minutes}
    start_in: 5m
  - wait: 4m58s
  - {expect_table: MT200, hex: 00 00 00}
  - wait: 5s
  - {expect_table: MT200, text: minutes}
  - {expect: SUCCESS, started: 5m, within: 1s}
  - send:
      steps:
        - {write: MT200, offset: 0, text: hours}
    start_in: 6h
  - wait: 5h59m58s
  - {expect_table: MT200, text: minutes}
  - wait: 5s
  - {expect_table: MT200, text: hours}
  - {expect: SUCCESS, started: 6h, within: 1s}
  - send:
      steps:
        - {write: MT200, offset: 0, text: days}
    start_in: 4d
  - wait: 3d23h59m58s
  - {expect_table: MT200, text: hours}
  - wait: 5s
  - {expect_table: MT200, text: days}
  - {expect: SUCCESS, started: 4d, within: 1s}
