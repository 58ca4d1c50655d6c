name: 10.3.7 Firmware by multicast, and a bad image
fleet:
  metering: true
  endpoints: [{count: 3}]
steps:
  - wait: 1m
  - {request: firmware, version: "3.0", hex: "01 02", sha256: "00", status: failed}
  - {request: firmware, version: "2.0", hex: "01 02 03", start: 10m, status: scheduled}
  - {request: device_info, says: endpointFirmware 1.0}
  - wait: 11m
  - {request: device_info, says: endpointFirmware 2.0}
  - {expect_events: crash, count: 0}
