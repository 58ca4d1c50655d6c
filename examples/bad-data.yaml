# Three days of bad data, for an MDMS to catch. docs/how-to/bad-data.md says what each fault shows.
name: Three days of bad data
steps:
  - wait: 6h
  - {fault: spike, size: 40kWh, chance: 10%, every: 17h, times: 3}
  - {fault: sag, size: 70%, for: 300ms, chance: 20%, in: 2h}
  - {fault: swell, chance: 10%, in: 30h}
  - {fault: stuck_register, for: 1d, chance: 10%, in: 4h}
  - {fault: rollover, for: 1d, chance: 10%, in: 6h}
  - {fault: clock_drift, size: 90s/h, for: 12h, chance: 10%, in: 8h}
  # Two kinds of theft: a meter turned upside down, and a bypass.
  - {fault: reverse_flow, for: 8h, chance: 10%, in: 20h}
  - {fault: tamper, size: 60%, for: 1d, chance: 10%, in: 26h}
