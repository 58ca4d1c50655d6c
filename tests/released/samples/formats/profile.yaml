# Every key of a profile, and of a table.
format: 1
extends: i210c
layouts: [monitor.layout]
mode: bench
modes:
  bench: {model: BENCH}
manufacturer: ACME
hardware_version: 3
hardware_revision: 1
firmware_version: 5
firmware_revision: 2
byte_order: big
time_format: 3
integer_format: ones-complement
ni_format1: 10
ni_format2: 8
id_form: text
access: both
standard_version: 2
max_pending: 2
default_table: ST1
procedures: [SP3, SP4, SP5, SP7, SP8, SP9, SP10]
actions: {MP9: accept}
max_packet_size: 256
max_packets: 4
zone_offset_minutes: -300
load: commercial
daily_kwh: 100
solar_share: 0%
phases: 3
volts: 230
hertz: 50
history: 2d
disturbance_every: 0s
quality_log: MT112
quality_switch: MT111.MONITORING_ENABLED
price_tier: 1
relays: 1
closed_level: 100
arm_timeout: 1h
relay_flags: {}
point_flags: {}
flag_tables: [MT72]
tables:
  ST5: {fields: {IDENTIFICATION: BENCH 4}, read_level: 1, write_level: 3}
  ST6: {disabled: true}
  ST28: {live: true}
  ST76: {absent: true}
  MT9: {writable: true, fields: {NBR_PHASES: 2, "PHASES[0].DECIVOLTS": 2301, OWNER: {TEXT: Ann}, ACCOUNT: 0123}}
  MT300: {hex: 01 02, size: 8, fill: 0xff, writable: true, read_after: MP9, write_after: MP9}
  MT301: {size: 1, refuse: onp}
