# A profile for the scenarios beside it: small packets, and tables with conditions.
extends: generic
max_packet_size: 64
max_packets: 4
actions: {MP3: accept, MP4: accept}
tables:
  ST84: {size: 4000, writable: true}
  MT0: {size: 4, writable: true}
  MT201: {hex: 01 02 03 04 05 06 07 08, writable: true}
  MT202: {size: 4, writable: true, disabled: true}
  MT203: {hex: ca fe, read_after: MP3}
  MT204: {size: 1, writable: true, write_after: MP4}
  MT205: {size: 4, writable: true, refuse: dlk}
