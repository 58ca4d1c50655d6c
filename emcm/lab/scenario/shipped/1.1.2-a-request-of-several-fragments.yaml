name: 1.1.2 A request of several fragments
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: The quick brown fox jumps over the lazy dog}
        - {read: MT200, offset: 4, length: 5}
    repeat: 30
  - expect: SUCCESS
    results:
      - {operation: 1, text: quick}
      - {operation: 59, text: quick}
