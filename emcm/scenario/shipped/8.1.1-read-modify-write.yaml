name: 8.1.1 Read-modify-write
steps:
  - {set_table: MT200, hex: ff a5 00 5a ff 3c 0f 77}
  - {set_table: ST5, hex: 12 c3 34}
  - send:
      steps:
        - {set_bits: MT200, offset: 1, mask: 0x3c, value: 0x18}   # sets two bits and clears two
        - {set_bits: MT200, offset: 2, mask: 0x81, value: 0x81}
        - {set_bits: MT200, offset: 4, mask: 0x81, value: 0x00}
        - {set_bits: MT200, offset: 5, mask: 0xff, value: 0xd2}
        - {set_bits: ST5, offset: 1, mask: 0xf0, value: 0x60}
  - expect: SUCCESS
  - {expect_table: MT200, hex: ff 99 81 5a 7e d2 0f 77}
  - {expect_table: ST5, hex: 12 63 34}
  # Of a value that reaches outside its mask, only the bits under the mask count.
  - send:
      steps:
        - {set_bits: MT200, offset: 6, mask: 0x03, value: 0xf1}
    unchecked: true
  - expect: SUCCESS
  - {expect_table: MT200, hex: ff 99 81 5a 7e d2 0d 77}
