# The state is saved while the far node has no power.
steps:
  - {fault: power, to: far, in: 70m, for: 2h}
