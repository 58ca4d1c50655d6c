# Modelled on a residential meter with three relays. docs/reference/profiles.md says which parts are our own.
format: 1
extends: parts/tou.yaml
layouts: [common, sgm3000]
manufacturer: GE
model: SGM3000
max_packet_size: 512
max_packets: 8
phases: 3
volts: 230
hertz: 50
solar_share: 30%
disturbance_every: 3d
quality_log: MT114
flag_tables: [MT124]
price_tier: 3
relays: 3
relay_flags: {armed: MT124.ARMED, arm_expired: MT124.ARM_TIMEOUT}
actions: {MP80: quality_read, MP100: clear_flags, MP101: price_signal, MP102: arm}
tables:
  ST21: {fields: {NBR_SUMMATIONS: 5}}
  ST22: {fields: {SUMMATION_SELECT: [0, 1, 2, 3, 7]}}
  ST111:
    fields:
      CONTROL_FLAGS: {DURATION_SUPPORTED_FLAG: 1, MANUAL_TURN_ON_SUPPORTED_FLAG: 1, STATE_VERIFICATION_SUPPORTED_FLAG: 1}
      NBR_OF_CONTROL_POINTS: 3
  ST112:
    fields:
      STATUS_ENTRIES:
        - &closed {NAME: MAIN, REQUESTED_LEVEL: 100, OUTPUT_LEVEL: 100, SENSED_LEVEL: 100}
        - {<<: *closed, NAME: AUXILIARY 1}
        - {<<: *closed, NAME: AUXILIARY 2}
  MT1: {live: true}
  MT113: {live: true}
  MT114: {fields: {LIST_TYPE_FLAG: circular}}
  MT124: {}
