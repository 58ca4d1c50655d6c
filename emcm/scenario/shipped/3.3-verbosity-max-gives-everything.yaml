name: 3.3 Verbosity max gives everything
steps:
  - send:
      verbosity: max
      steps:
        - read: ST1
        - {write: MT200, offset: 0, hex: varied 40}
        - {read: MT200, offset: 0, length: 40}
        - wait: 10ms
        - call: SP7
        - {set_bits: MT200, offset: 40, mask: 0x0f, value: 0x05}
        - {verify: MT200, offset: 5, hex: varied 10 from 5}
  - expect: SUCCESS
    operations: [0, 1, 2, 3, 4, 5, 6]
    results:
      - {operation: 0, size: 32, as_in_meter: true}
      - {operation: 1}
      - {operation: 2, hex: varied 40}
      - {operation: 3}
      - {operation: 4, procedure_result: 0}
      - {operation: 5}
      - {operation: 6, hex: varied 10 from 5}
  # After a failure it gives every operation that ran, and no other.
  - send:
      verbosity: max
      steps:
        - {write: MT200, offset: 0, hex: varied 40 from 100}
        - {verify: MT200, offset: 0, text: other}
        - read: ST1
  - expect: AUDIT_FAILURE
    operations: [0, 1]
    results:
      - {operation: 1, hex: varied 5 from 100}
