# An example update for the `kv2c` profile.
format: 1
retries: 2
verbosity: max

steps:
  # Touch only this model, with firmware version 4.
  - require: ST1
    offset: 4
    text: "kV2     "
  - require: ST1
    offset: 14
    length: 1
    number: 4

  # Change the settings, and record when by the meter's own clock.
  - write: MT67
    offset: 154
    hex: "24 77"
  - write: MT67
    offset: 0
    text: "PGM:\0\0\0\0\0\0"
    stamp: {offset: 4, length: 6}
  - set_bits: MT67
    offset: 20
    mask: 0x30
    value: 0x10
  - call: SP7
  - wait: 500ms
  - set_time

  # Read the changes back.
  - verify: MT67
    offset: 20
    mask: 0x30
    value: 0x10
  - verify: MT67
    offset: 154
    hex: "24 77"
