name: 8.1.1 Read-modify-write
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, hex: ff a5 ff}
        - {set_bits: MT200, offset: 1, mask: 0x3c, value: 0x18}
  - expect: SUCCESS
  - expect_table: MT200
    hex: ff 99 ff
