# Every kind of step.
format: 1
name: Every step
fleet:
  metering: true
  g3: {cycle_gap: 10m}
  endpoints:
    - {group: north, meter: {profile: i210c}}
    - {group: street, kind: g3, modem: {watch_every: 10m}}
steps:
  - wait: 20m
  - {fault: power, to: north, after: operation 0, for: 1m}
  - {fault: loss, to: north, in: 1s, for: 10s, every: 1m, times: 2, chance: 50%, rate: 10%, may_miss: true}
  - send: {retries: 1, steps: [{write: ST5, offset: 0, text: NEW}, {read: ST5, offset: 0, length: 3}]}
    as: label
    to: north
    expire_in: 1h
    on_busy: refuse
    waves: [100%]
    halt_on: 50%
  - {expect: SUCCESS, of: label, retries: 1, operations: [1], results: [{operation: 1, text: NEW}]}
  - {expect_table: ST5, to: north, offset: 0, hex: 4e4557}
  - heal: all
  - {send: label.yaml, to: north, start_in: 1h, repeat: 2}
  - wait: 1m
  - abort: north
  - expect: ABORTED
  - {fault: jam, to: north, for: 30s}
  - {send: label.yaml, to: north}
  - wait: 1s
  - flush: north
  - expect: FLUSHED
  - {shift_clock: 20s, to: north}
  - {expect_clock: 20s, within: 5s, to: north}
  - {order: {load_profile: [15m]}, to: north}
  - marry: north
  - {request: disconnect, to: north, status: OK}
  - {request: arm, to: north, status: OK}
  - press_button: north
  - {disturb: sag, to: north, count: 1}
  - {set_field: ST6.TARIFF_ID, value: R1, to: north}
  - {expect_field: ST6.TARIFF_ID, value: R1, to: north}
  - wait: 20m
  - {expect_events: relay_0_open, state: clear, to: north, within: 1h, count: 1}
  - {expect_readings: energy_delivered, kind: interval, to: north, at_least: 2}
  - {expect_g3: polled, within: 1h}
