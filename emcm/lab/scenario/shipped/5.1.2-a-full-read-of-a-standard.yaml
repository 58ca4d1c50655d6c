name: 5.1.2 A full read of a standard table
steps:
  - send:
      steps:
        - read: ST1
  - expect: SUCCESS
    results:
      - {operation: 0, size: 32, as_in_meter: true}
