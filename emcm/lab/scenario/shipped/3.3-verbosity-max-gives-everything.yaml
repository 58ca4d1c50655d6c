name: 3.3 Verbosity max gives everything
steps:
  - send:
      verbosity: max
      steps:
        - read: ST1
        - {write: MT200, offset: 0, text: ran}
        - {read: MT200, offset: 0, length: 3}
        - wait: 10ms
  - expect: SUCCESS
    operations: [0, 1, 2, 3]
