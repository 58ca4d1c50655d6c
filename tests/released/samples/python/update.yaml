profile: i210
retries: 1
steps:
  - {require: ST5, offset: 0, text: " "}
  - {write: ST5.IDENTIFICATION, value: Feeder 12}
