name: 6.1.4 A full write of a manufacturer table
fleet:
  endpoints:
    - meter: {profile: kv2c}
steps:
  - send:
      steps:
        - {write: MT67, hex: varied 256}
        - read: MT67
  - expect: SUCCESS
    results:
      - {operation: 1, hex: varied 256}
  - {expect_table: MT67, hex: varied 256}
