name: 11.3.1 A meter is swapped between attempts
steps:
  - {set_table: ST5, text: OLD}
  - {fault: meter_swap, after: operation 1}
  - send:
      retries: 1
      steps:
        - {require: ST5, offset: 0, text: OLD}
        - {write: MT200, offset: 0, text: r}
        - {write: MT200, offset: 1, text: an}
  # The retry finds another meter, and leaves it alone.
  - {expect: COMPATIBILITY_FAILURE, cause: another_meter, retries: 1}
  - {expect_table: MT200, hex: 00 00 00}
  # Healing brings the first meter back, half programmed.
  - heal: all
  - {expect_table: MT200, hex: 72 00 00}
