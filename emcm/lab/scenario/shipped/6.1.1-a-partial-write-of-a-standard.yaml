name: 6.1.1 A partial write of a standard table
steps:
  - send:
      steps:
        - {write: ST5, offset: 2, text: OK}
        - {read: ST5, offset: 0, length: 6}
  - expect: SUCCESS
    results:
      - {operation: 1, text: '  OK  '}
