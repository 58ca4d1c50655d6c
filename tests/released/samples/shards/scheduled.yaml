start: 2024-06-01T00:00:00Z
steps:
  - {require: ST5, offset: 0, text: FIRST}
  - {write: ST5, offset: 0, text: SCHEDULED}
