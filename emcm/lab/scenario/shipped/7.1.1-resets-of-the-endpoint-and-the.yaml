name: 7.1.1 Resets of the endpoint and the meter in mid-run
steps:
  - fault: reset
    after: operation 0
  - fault: meter_reset
    after: operation 1
  - send:
      retries: 2
      steps:
        - {write: MT200, offset: 0, text: r}
        - {write: MT200, offset: 1, text: an}
        - read: ST1
  - expect: SUCCESS
    retries: 2
  - expect_table: MT200
    text: ran
