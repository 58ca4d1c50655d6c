# Codes for an MDMS that differs from a shipped mapping in a few places.
extends: 2011
bare_control: arm
controls:
  demand_reset: [3.8.0.214, 3.8.6.61]
events:
  power_fail: 3.26.0.85
  power_fail_clear: 3.26.0.216
  flag_other: none
errors:
  unknown_meter: 2.10
