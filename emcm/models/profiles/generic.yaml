# A plain meter with standard tables, and room to scribble in.
format: 1
manufacturer: EMCM
model: GENERIC
hardware_version: 1
firmware_version: 1
max_packet_size: 1024
max_packets: 32
tables:
  ST3: {hex: 01 0000 00 0000}
  ST5: {size: 20, fill: 0x20, writable: true}
  ST6: {size: 230, fill: 0x20, writable: true}
  MT200: {size: 20480, writable: true}
