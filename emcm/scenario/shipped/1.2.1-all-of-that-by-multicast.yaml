name: 1.2.1 All of that by multicast
# Six unicasts would take six times a request's fragments. `most_fragments` allows only for the loss.
fleet:
  radio: {downlink_bps: 8000, loss: 10%}
  endpoints:
    - {group: north, count: 6}
    - {group: south, count: 1}
steps:
  # A corrupt payload, and a corrupt header. The request has 11 fragments.
  - send: &short
      steps:
        - {write: MT200, offset: 0, hex: varied 5000}
        - {read: MT200, offset: 0, length: 5000}
    to: north
    corrupt: payload
  - {expect: DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE, sessions: 0, most_fragments: 33}
  - {send: *short, to: north, corrupt: header}
  - {expect: DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE, sessions: 0, most_fragments: 33}

  # A flush in the middle of 44 fragments.
  - send:
      steps:
        - {write: MT200, offset: 0, hex: varied 20000}
    to: north
  - wait: 5s
  - flush: north
  - wait: 1h
  - {expect: FLUSHED, sessions: 0, least_fragments: 5, most_fragments: 43}
  - {expect_table: MT200, hex: 00 00 00}

  # One fragment. Each member answers with its own serial number.
  - {send: {steps: [{read: ST1}]}, to: north}
  - expect: SUCCESS
    most_fragments: 5
    results:
      - {operation: 0, size: 32, as_in_meter: true}

  # Several fragments.
  - {send: *short, to: north}
  - expect: SUCCESS
    least_fragments: 11
    most_fragments: 33
    results:
      - {operation: 1, hex: varied 5000}

  # 50 KiB, in 112 fragments.
  - send:
      steps:
        - {write: MT200, offset: 0, hex: varied 20000 from 1000}
        - {read: MT200, offset: 0, length: 20000}
        - {write: MT200, offset: 0, hex: varied 20000 from 21000}
        - {read: MT200, offset: 0, length: 20000}
        - {write: MT200, offset: 0, hex: varied 11000 from 41000}
        - {read: MT200, offset: 0, length: 11000}
    to: north
  - expect: SUCCESS
    least_fragments: 112
    most_fragments: 224
    results:
      - {operation: 1, hex: varied 20000 from 1000}
      - {operation: 3, hex: varied 20000 from 21000}
      - {operation: 5, hex: varied 11000 from 41000}

  # 10 KiB, in 23 fragments, under jamming.
  - {fault: jam, to: north, in: 1s, for: 3s, every: 7s, times: 3}
  - send:
      steps:
        - {write: MT200, offset: 0, hex: varied 10240 from 2000}
        - {read: MT200, offset: 0, length: 10240}
    to: north
  - expect: SUCCESS
    least_fragments: 30
    most_fragments: 80
    results:
      - {operation: 1, hex: varied 10240 from 2000}

  # And under power cuts.
  - {fault: power, to: north, for: 2s, after: fragment 5}
  - {fault: power, to: north, for: 2s, after: fragment 15}
  - send:
      steps:
        - {write: MT200, offset: 0, hex: varied 10240 from 3000}
        - {read: MT200, offset: 0, length: 10240}
    to: north
  - expect: SUCCESS
    least_fragments: 30
    most_fragments: 80
    resent_after_ack: 0
    sessions: 1
    results:
      - {operation: 1, hex: varied 10240 from 3000}

  # None of it reached the endpoint outside the group.
  - {expect_table: MT200, to: south, hex: 00 00 00}
