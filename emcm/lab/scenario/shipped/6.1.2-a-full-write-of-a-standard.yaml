name: 6.1.2 A full write of a standard table
steps:
  - send:
      steps:
        - {write: ST5, text: twenty bytes in full}
        - read: ST5
  - expect: SUCCESS
    results:
      - {operation: 1, text: twenty bytes in full}
