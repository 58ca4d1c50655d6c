name: 1.1.5 Power cuts during a transfer
fleet:
  radio: {downlink_bps: 8000}
  endpoints: [{count: 1}]
steps:
  - {fault: power, for: 2s, after: fragment 10}
  - {fault: power, for: 2s, after: fragment 25}
  - {fault: power, for: 2s, after: fragment 40}
  - send:
      steps:
        - {write: MT200, offset: 0, hex: varied 20000}
        - {read: MT200, offset: 0, length: 20000}
  # The request has 44 fragments. Only those that met a cut travel again.
  - expect: SUCCESS
    least_fragments: 47
    most_fragments: 65
    resent_after_ack: 0
    sessions: 1
    results:
      - {operation: 1, hex: varied 20000}
  - {expect_table: MT200, hex: varied 20000}
