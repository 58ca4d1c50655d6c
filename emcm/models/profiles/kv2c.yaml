# Modelled on a polyphase commercial meter. docs/reference/profiles.md says which parts are our own.
format: 1
extends: parts/modes.yaml
layouts: [common, kv2c]
manufacturer: GE
model: kV2
hardware_version: 2
firmware_version: 4
max_packet_size: 512
max_packets: 8
oversized_read: cut
load: commercial
daily_kwh: 400
phases: 3
volts: 277
solar_share: 5%
disturbance_every: 3d
quality_log: MT112
quality_switch: MT111.MONITORING_ENABLED
flag_tables: [MT72]
actions: {MP80: quality_read, MP84: accept, MP100: clear_flags, MP101: price_signal}
tables:
  ST21: {fields: {NBR_SUMMATIONS: 5}}
  ST22: {fields: {SUMMATION_SELECT: [0, 1, 2, 3, 7]}}
  ST61: {fields: {NBR_CHNS_SET1: 4}}
  ST62:
    fields:
      LP_SEL_SET1:
        - {END_RDG_FLAG: 1, LP_SOURCE_SELECT: 0, END_BLK_RDG_SOURCE_SELECT: 0}
        - {END_RDG_FLAG: 1, LP_SOURCE_SELECT: 1, END_BLK_RDG_SOURCE_SELECT: 1}
        - {END_RDG_FLAG: 1, LP_SOURCE_SELECT: 2, END_BLK_RDG_SOURCE_SELECT: 2}
        - {END_RDG_FLAG: 1, LP_SOURCE_SELECT: 3, END_BLK_RDG_SOURCE_SELECT: 3}
  MT1: {live: true}
  MT67: {size: 256, writable: true}
  MT72: {}
  MT73: {live: true}
  MT81: {live: true}
  MT110: {live: true}
  MT111: {writable: true, fields: {MONITORING_ENABLED: 1}}
  MT112: {read_after: MP84, fields: {LIST_TYPE_FLAG: circular}}
