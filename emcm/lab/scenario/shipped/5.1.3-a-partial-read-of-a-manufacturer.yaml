name: 5.1.3 A partial read of a manufacturer table
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: The quick brown fox jumps over the lazy dog}
  - expect: SUCCESS
  - send:
      steps:
        - {read: MT200, offset: 4, length: 20}
  - expect: SUCCESS
    results:
      - {operation: 0, size: 20, as_in_meter: true}
