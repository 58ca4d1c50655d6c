name: 1.2.1 All of that by multicast
fleet:
  radio: {downlink_bps: 8000, loss: 10%}
  endpoints:
    - {group: north, count: 4}
    - {group: south, count: 2}
steps:
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
    corrupt: payload
  - expect: DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE
  - send:
      steps:
        - {write: MT200, offset: 0, text: ran}
    corrupt: header
  - expect: DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE
  - expect_table: MT200
    hex: 00 00 00
  - send:
      steps:
        - {write: MT200, offset: 0, text: The quick brown fox jumps over the lazy dog}
        - {read: MT200, offset: 4, length: 5}
    repeat: 300
  - wait: 5s
  - flush: all
  - expect: FLUSHED
  - expect_table: MT200
    hex: 00 00 00
  - send:
      steps:
        - read: ST1
  - expect: SUCCESS
    results:
      - {operation: 0, as_in_meter: true}
  - send:
      steps:
        - {write: MT200, offset: 0, text: The quick brown fox jumps over the lazy dog}
        - {read: MT200, offset: 4, length: 5}
    repeat: 30
  - expect: SUCCESS
    results:
      - {operation: 1, text: quick}
      - {operation: 59, text: quick}
  - send:
      steps:
        - {write: MT200, offset: 0, text: The quick brown fox jumps over the lazy dog}
        - {read: MT200, offset: 4, length: 5}
    repeat: 680
  - expect: SUCCESS
    results:
      - {operation: 1, text: quick}
      - {operation: 1359, text: quick}
  - fault: jam
    for: 3s
    every: 7s
    times: 5
    in: 1s
  - send:
      steps:
        - {write: MT200, offset: 0, text: The quick brown fox jumps over the lazy dog}
        - {read: MT200, offset: 4, length: 5}
    repeat: 300
  - expect: SUCCESS
    results:
      - {operation: 1, text: quick}
      - {operation: 599, text: quick}
  - fault: power
    for: 2s
    every: 9s
    times: 3
    in: 8s
  - send:
      steps:
        - {write: MT200, offset: 0, text: The quick brown fox jumps over the lazy dog}
        - {read: MT200, offset: 4, length: 5}
    repeat: 300
  - expect: SUCCESS
    results:
      - {operation: 1, text: quick}
      - {operation: 599, text: quick}
