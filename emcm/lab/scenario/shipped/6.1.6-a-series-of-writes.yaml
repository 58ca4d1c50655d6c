name: 6.1.6 A series of writes
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: aaaa}
        - {write: MT200, offset: 1, text: bbb}
        - {write: MT200, offset: 2, text: c}
  - expect: SUCCESS
  - expect_table: MT200
    text: abcb
