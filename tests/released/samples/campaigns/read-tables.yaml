steps:
  - read: ST1
  - read: ST5
  - {read: ST6, offset: 0, length: 64}
