# Modelled on a polyphase commercial meter. MT67's layout and the message sizes are our own.
format: 1
manufacturer: GE
model: kV2
hardware_version: 2
firmware_version: 4
max_packet_size: 512
max_packets: 8
tables:
  ST3: {hex: 01 0000 00 0000}
  ST5: {size: 20, fill: 0x20, writable: true}
  ST6: {size: 230, fill: 0x20, writable: true}
  MT67: {size: 256, writable: true}
