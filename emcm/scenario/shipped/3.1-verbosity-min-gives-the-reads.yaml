name: 3.1 Verbosity min gives the reads
steps:
  - send:
      verbosity: min
      steps:
        - {require: ST1, offset: 0, text: EMCM}
        - {write: MT200, offset: 0, hex: varied 40}
        - {read: MT200, offset: 0, length: 40}
        - call: SP7
        - {verify: MT200, offset: 5, hex: varied 10 from 5}
  - expect: SUCCESS
    operations: [0, 2, 4]
    results:
      - {operation: 0, text: EMCM}
      - {operation: 2, hex: varied 40}
      - {operation: 4, hex: varied 10 from 5}
  # An operation that fails is left out too.
  - send:
      verbosity: min
      steps:
        - {read: MT200, offset: 10, length: 20}
        - {write: MT999, hex: aa}
  - expect: OPERATION_LEVEL_FAILURE
    operations: [0]
    results:
      - {operation: 0, hex: varied 20 from 10}
  # But a read that returned data is there, even if its check failed.
  - send:
      verbosity: min
      steps:
        - {verify: MT200, offset: 0, text: other}
  - expect: AUDIT_FAILURE
    results:
      - {operation: 0, hex: varied 5}
