format: 1
name: soak seed 1
failed: attempts_are_bounded
fleet:
  radio: {loss: 0, latency: 50ms, jitter: 300ms}
  endpoints: [{first_id: 0x00010000, count: 1, meter: {profile: generic, protocol: c1221}}]
  seed: 1
steps:
  - {fault: reset, to: 0x00010000, may_miss: true, after: operation 0}
  - {send: {retries: 0, retry_delay: 2m, corr_id: 7, verbosity: max, steps: [{require: ST1, offset: 0, hex: 454d434d, not: false}, {read: MT2000}, {write: ST6, offset: 20, hex: 626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262626262}, {call: SP7}]}, on_busy: replace, start_in: 6m7s278ms, as: c2, to: 0x00010000}
  - {wait: 24m18s97ms}
