# A plain meter with standard tables, and room to scribble in.
format: 1
extends: parts/tou.yaml
manufacturer: EMCM
model: GENERIC
hardware_version: 1
firmware_version: 1
max_packet_size: 1024
max_packets: 32
relays: 1
tables:
  ST21: {fields: {NBR_SUMMATIONS: 4}}
  ST22: {fields: {SUMMATION_SELECT: [0, 1, 2, 3]}}
  ST111:
    fields:
      CONTROL_FLAGS: {DURATION_SUPPORTED_FLAG: 1, RANDOMIZATION_SUPPORTED_FLAG: 1, STATE_VERIFICATION_SUPPORTED_FLAG: 1}
      NBR_OF_CONTROL_POINTS: 1
  ST112:
    fields:
      STATUS_ENTRIES:
        - {NAME: MAIN, REQUESTED_LEVEL: 100, OUTPUT_LEVEL: 100, SENSED_LEVEL: 100}
  MT200: {size: 20480, writable: true}
