name: 5.1.7 Reading a table over 1 KiB
steps:
  - send:
      steps:
        - {write: MT200, offset: 20477, text: end}
  - expect: SUCCESS
  - send:
      steps:
        - read: MT200
  - expect: SUCCESS
    results:
      - {operation: 0, size: 20480, as_in_meter: true}
