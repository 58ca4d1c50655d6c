steps:
  - read: ST1
  - read: ST3
  - read: ST5
  - read: ST15
  - read: ST22
