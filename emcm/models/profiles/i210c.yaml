# Modelled on a residential meter with a service switch. docs/reference/profiles.md says which parts are our own.
format: 1
extends: parts/modes.yaml
layouts: [common, i210c]
manufacturer: GE
model: I210+C
max_packet_size: 512
max_packets: 4
disturbance_every: 3d
quality_log: MT112
quality_switch: MT111.MONITORING_ENABLED
flag_tables: [MT72, MT115]
relays: 1
relay_flags: {arm_expired: MT115.ARM_TIMER_EXPIRED}
point_flags:
  1: MT115.CONSERVATION_PERIOD
  2: MT115.DEMAND_LIMITING
  3: MT115.PREPAYMENT
  4: MT115.LOCKOUT
actions: {MP80: quality_read, MP84: accept, MP100: clear_flags, MP101: price_signal, MP102: arm}
tables:
  ST111:
    fields:
      CONTROL_FLAGS: {MANUAL_TURN_ON_SUPPORTED_FLAG: 1, STATE_VERIFICATION_SUPPORTED_FLAG: 1}
      NBR_OF_CONTROL_POINTS: 6
  ST112:
    fields:
      STATUS_ENTRIES:
        - &closed {NAME: MAIN, REQUESTED_LEVEL: 100, OUTPUT_LEVEL: 100, SENSED_LEVEL: 100}
        - {<<: *closed, NAME: CONSERVATION}
        - {<<: *closed, NAME: DEMAND LIMITING}
        - {<<: *closed, NAME: PREPAYMENT}
        - {<<: *closed, NAME: LOCKOUT}
        - {<<: *closed, NAME: MANUAL ACKNOWLEDGE}
  MT1: {live: true}
  MT72: {}
  MT111: {writable: true, fields: {MONITORING_ENABLED: 1}}
  MT112: {read_after: MP84, fields: {LIST_TYPE_FLAG: circular}}
  MT113: {live: true}
  MT115: {}
