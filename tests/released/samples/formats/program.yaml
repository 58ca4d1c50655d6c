# Every setting, verb and check.
format: 1
corr_id: 77
start: 2027-01-04T22:00:00
expiry: 1799200000
timezone: America/Chicago
retries: 2
retry_delay: 2m
verbosity: max
steps:
  - read: ST1
  - {read: MT67, offset: 0x10, length: 4}
  - {require: ST1, offset: 4, text: "kV2     "}
  - {require: ST1, offset: 14, length: 1, number: 4}
  - {require: ST1, offset: 14, length: 1, min: 4, max: 6}
  - {write: ST5, text: "Twenty bytes\0\xe9\\ long"}
  - {write: MT67, offset: 154, length: 2, hex: 0102}
  - {write: MT67, offset: 0, hex: "0A:0B:00:00:00:00:00:00", stamp: {offset: 2, length: 6}}
  - {set_bits: MT67, offset: 20, mask: 0b110000, value: 0x10}
  - call: SP7
  - {call: MP84, hex: 0x01}
  - wait: 500ms
  - set_time
  - {verify: ST3, offset: 1, mask: 0x01, value: 0x01, not: true}
  - {verify: MT67, offset: 154, hex: 01 02}
  - raw: {action: C1219_ACTION_READ, tableType: STD_TBL, tableNum: 1}
