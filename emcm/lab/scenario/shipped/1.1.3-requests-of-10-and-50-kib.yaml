name: 1.1.3 Requests of 10 and 50 KiB
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: The quick brown fox jumps over the lazy dog}
        - {read: MT200, offset: 4, length: 5}
    repeat: 150
  - expect: SUCCESS
    results:
      - {operation: 1, text: quick}
      - {operation: 299, text: quick}
  - send:
      steps:
        - {write: MT200, offset: 0, text: The quick brown fox jumps over the lazy dog}
        - {read: MT200, offset: 4, length: 5}
    repeat: 680
  - expect: SUCCESS
    results:
      - {operation: 1, text: quick}
      - {operation: 1359, text: quick}
