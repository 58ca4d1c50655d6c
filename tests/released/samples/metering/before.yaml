# Leaves changed tables, scheduled commands, an open relay, an outage and unsent readings behind.
steps:
  - wait: 5m
  - to: changed
    send:
      profile: generic
      steps:
        - {write: "ST62.LP_SEL_SET1[1].LP_SOURCE_SELECT", value: 2}
        - {write: "ST15.SELECTION[0].MULTIPLIER", value: 2}
        - {write: ST5.IDENTIFICATION, value: CHANGED}
  - expect: SUCCESS
  - {order: {name: half-hourly, load_profile: [30m], billing_filter: [energy_delivered]}, to: sgm3000}
  - {request: setting, name: clock_tolerance, value: 90s, to: generic, status: OK}
  - {request: disconnect, relay: 1, to: sgm3000, status: OK}
  - {request: demand_reset, start: "2027-01-04T23:37:00", to: kv2c, status: SCHEDULED}
  - {request: season, season: 2, start: "2027-01-04T23:22:00", end: "2027-01-05T00:22:00", to: generic, status: SCHEDULED}
  - {request: price_signal, on: true, end: "2027-01-04T23:52:00", to: i210c, status: OK}
  - {request: firmware, version: "2.0", hex: 0a0b0c0d, start: "2027-01-05T00:07:00", to: i210, status: SCHEDULED}
  - {fault: jam, to: jammed, in: 20m, for: 2h}
  - {fault: power, to: dark, in: 45m, for: 2h}
  # This one is still on its way when the state is saved.
  - wait: 60m
  - {request: write_table, table: ST5, offset: 0, hex: 4c415445, to: jammed}
