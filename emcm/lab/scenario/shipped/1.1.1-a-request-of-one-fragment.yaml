name: 1.1.1 A request of one fragment
steps:
  - send:
      steps:
        - read: ST1
  - expect: SUCCESS
    most_fragments: 1
    results:
      - {operation: 0, as_in_meter: true}
