name: 5.1.1 A partial read of a standard table
steps:
  - send:
      steps:
        - {read: ST1, offset: 4, length: 8}
  - expect: SUCCESS
    results:
      - {operation: 0, size: 8, as_in_meter: true}
