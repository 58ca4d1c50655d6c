name: 6.1.5 Writes after a patch
fleet:
  start: 2027-01-04T12:00:00Z
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  # The meter's clock now differs from network time in all six bytes: it shows 2028-05-19 17:43:31.
  - shift_clock: 501d5h43m31s
  - {set_table: ST6, hex: varied 230}
  - {set_table: MT200, hex: varied 100}
  - send:
      steps:
        - {write: ST6, offset: 10, hex: varied 10 from 10, stamp: {offset: 3}}
        - {write: MT200, offset: 20, hex: varied 10 from 20, stamp: {offset: 4}}
        - {write: ST5, hex: varied 20, stamp: {offset: 14}}
        - {write: MT201, hex: varied 8, stamp: {offset: 1}}
        - {write: MT200, offset: 50, hex: aa bb cc dd ee, stamp: {offset: 1, length: 3}}
        - {write: MT200, offset: 55, hex: varied 45 from 55}
  - expect: SUCCESS
  # A partial write of a standard table.
  - {expect_table: ST6, hex: varied 13}
  - {expect_stamp: ST6, offset: 13}
  - {expect_table: ST6, offset: 19, hex: varied 211 from 19}
  # A partial write of a manufacturer table.
  - {expect_table: MT200, hex: varied 24}
  - {expect_stamp: MT200, offset: 24}
  - {expect_table: MT200, offset: 30, hex: varied 20 from 30}
  # A full write of a standard table.
  - {expect_table: ST5, hex: varied 14}
  - {expect_stamp: ST5, offset: 14}
  # A full write of a manufacturer table.
  - {expect_table: MT201, hex: varied 1}
  - {expect_stamp: MT201, offset: 1}
  - {expect_table: MT201, offset: 7, hex: varied 1 from 7}
  # A patch of three bytes is the date alone, and the next write has no patch.
  - {expect_table: MT200, offset: 50, hex: aa 1c 05 13 ee}
  - {expect_table: MT200, offset: 55, hex: varied 45 from 55}
