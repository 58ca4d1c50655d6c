name: 1.1.3 Requests of 10 and 50 KiB
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, hex: varied 10240}
        - {read: MT200, offset: 0, length: 10240}
  - expect: SUCCESS
    least_fragments: 23
    operations: [1]
    results:
      - {operation: 1, hex: varied 10240}
  # The request and its response both come close to the limit of 51,200 bytes.
  - send:
      steps:
        - {write: MT200, offset: 0, hex: varied 20000 from 1000}
        - {read: MT200, offset: 0, length: 20000}
        - {write: MT200, offset: 0, hex: varied 20000 from 21000}
        - {read: MT200, offset: 0, length: 20000}
        - {write: MT200, offset: 0, hex: varied 11000 from 41000}
        - {read: MT200, offset: 0, length: 11000}
  - expect: SUCCESS
    least_fragments: 112
    operations: [1, 3, 5]
    results:
      - {operation: 1, hex: varied 20000 from 1000}
      - {operation: 3, hex: varied 20000 from 21000}
      - {operation: 5, hex: varied 11000 from 41000}
  # As large a request, made of many small operations.
  - send:
      steps:
        - {write: MT200, offset: 0, hex: varied 43}
        - {verify: MT200, offset: 4, hex: varied 5 from 4}
    repeat: 580
  - expect: SUCCESS
    least_fragments: 100
    results:
      - {operation: 1, hex: varied 5 from 4}
      - {operation: 1159, hex: varied 5 from 4}
