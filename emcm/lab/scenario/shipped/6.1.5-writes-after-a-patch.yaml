name: 6.1.5 Writes after a patch
fleet:
  start: 2027-01-04T12:00:00Z
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  # The stamp is the date: 1b 01 04.
  - send:
      steps:
        - {write: ST5, text: twenty bytes in full, stamp: {offset: 1, length: 3}}
        - {write: ST6, offset: 2, hex: aa bb cc dd ee, stamp: {offset: 1, length: 3}}
        - {write: MT201, text: in full., stamp: {offset: 1, length: 3}}
        - {write: MT200, offset: 2, hex: aa bb cc dd ee, stamp: {offset: 1, length: 3}}
  - expect: SUCCESS
  - expect_table: ST5
    text: "t\x1b\x01\x04ty bytes in full"
  - expect_table: ST6
    hex: 20 20 aa 1b 01 04 ee 20
  - expect_table: MT201
    text: "i\x1b\x01\x04ull."
  - expect_table: MT200
    hex: 00 00 aa 1b 01 04 ee 00
