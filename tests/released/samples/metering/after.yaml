steps:
  - wait: 80m
  - {request: connect, relay: 1, to: sgm3000, status: OK}
  - {request: setting, name: clock_tolerance, to: generic, status: OK, says: "90"}
