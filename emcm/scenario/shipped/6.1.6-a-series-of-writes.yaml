name: 6.1.6 A series of writes of all four kinds
fleet:
  endpoints:
    - meter: {profile: picky-meter.yml}
steps:
  # The writes to each table overlap, so any other order would leave other bytes.
  - send:
      verbosity: max
      steps:
        - {write: ST5, offset: 0, text: lost}
        - {write: MT201, offset: 6, text: no}
        - {write: ST5, text: twenty bytes in full}
        - {write: MT201, text: in full.}
        - {write: ST5, offset: 7, text: BYTES}
        - {write: MT201, offset: 3, text: FULL}
        - {write: ST5, offset: 9, text: "-"}
        - {write: MT201, offset: 4, text: "-"}
  - {expect: SUCCESS, operations: [0, 1, 2, 3, 4, 5, 6, 7]}
  - {expect_table: ST5, text: twenty BY-ES in full}
  - {expect_table: MT201, text: in F-LL.}
