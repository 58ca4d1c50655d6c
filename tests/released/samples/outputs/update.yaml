# With no retries, a power cut leaves the meter half programmed.
verbosity: max
steps:
  - {require: ST1, offset: 4, text: "kV2     "}
  - {write: ST5, offset: 0, text: NEW}
  - {write: MT67, offset: 154, hex: 24 77}
  - {call: SP7}
  - {verify: MT67, offset: 154, hex: 24 77}
