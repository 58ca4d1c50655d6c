steps:
  - {fault: power, to: homes, in: 20m, for: 5m}
  - {fault: power, to: offices, in: 50m, for: 1h}
