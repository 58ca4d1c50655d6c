# Modelled on a residential meter for energy only. docs/reference/profiles.md says which parts are our own.
format: 1
extends: parts/energy.yaml
layouts: i210
manufacturer: GE
model: I210
time_format: 0
max_packet_size: 256
max_packets: 2
disturbance_every: 3d
tables:
  ST13: {absent: true}
  ST11: {fields: {BLOCK_DEMAND_FLAG: 0, NBR_DEMAND_CTRL_ENTRIES: 0}}
  ST16:
    fields:
      SOURCES_LINK[4].DEMAND_CTRL_FLAG: 0
      SOURCES_LINK[5].DEMAND_CTRL_FLAG: 0
      SOURCES_LINK[6].DEMAND_CTRL_FLAG: 0
  ST71: {fields: {HIST_DATE_TIME_FLAG: 0}}
  MT112: {live: true}
mode: relay
modes:
  no-relay: {}
  relay:
    relays: 1
    actions: {MP102: arm}
    tables:
      ST111:
        fields:
          CONTROL_FLAGS: {MANUAL_TURN_ON_SUPPORTED_FLAG: 1, STATE_VERIFICATION_SUPPORTED_FLAG: 1}
          NBR_OF_CONTROL_POINTS: 1
      ST112:
        fields:
          STATUS_ENTRIES:
            - {NAME: MAIN, REQUESTED_LEVEL: 100, OUTPUT_LEVEL: 100, SENSED_LEVEL: 100}
