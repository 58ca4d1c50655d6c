# Codes of the 2013 edition. They come from the source of a public MDMS, and not from the standard.
# Those marked "put together" are made from the values of its enums: it does not use them itself.
# All that is not here comes from `2011` and `default`.
version: 1
extends: 2011

controls:
  arm: [3.31.0.5, 3.31.0.5.x]  # put together
  demand_reset: 3.8.0.214

# r is the relay, which is left out for relay 0.
results:
  connect: 3.31.0.42.r  # put together
  disconnect: 3.31.0.68.r  # put together
  relay_is_closed: 3.31.0.42.r  # put together
  relay_is_open: 3.31.0.68.r  # put together
  demand_reset: 3.8.0.215  # put together

events:
  power_fail: 3.26.0.85
  power_fail_clear: 3.26.0.216
  # These two name phase A, and are sent for any phase.
  sag: 3.26.131.223
  swell: 3.26.131.248
  relay_open: 3.31.0.68.r  # put together
  relay_open_clear: 3.31.0.42.r  # put together
  flag_low_battery: 3.2.22.150
  flag_clock_error: 3.36.0.79

# The energy of a tier has accumulation 9, where the total has 1. t is 1 for the first tier.
tiers:
  energy_delivered: 0.0.0.9.1.1.12.0.0.0.0.t.0.0.0.3.72.0
  energy_received: 0.0.0.9.19.1.12.0.0.0.0.t.0.0.0.3.72.0
  energy_net: 0.0.0.9.4.1.12.0.0.0.0.t.0.0.0.3.72.0
  energy_total: 0.0.0.9.20.1.12.0.0.0.0.t.0.0.0.3.72.0
  reactive_energy_delivered: 0.0.0.9.1.1.12.0.0.0.0.t.0.0.0.3.73.0
  reactive_energy_received: 0.0.0.9.19.1.12.0.0.0.0.t.0.0.0.3.73.0
  reactive_energy_net: 0.0.0.9.4.1.12.0.0.0.0.t.0.0.0.3.73.0
  reactive_energy_total: 0.0.0.9.20.1.12.0.0.0.0.t.0.0.0.3.73.0
  reactive_energy_q1: 0.0.0.9.15.1.12.0.0.0.0.t.0.0.0.3.73.0
  reactive_energy_q2: 0.0.0.9.16.1.12.0.0.0.0.t.0.0.0.3.73.0
  reactive_energy_q3: 0.0.0.9.17.1.12.0.0.0.0.t.0.0.0.3.73.0
  reactive_energy_q4: 0.0.0.9.18.1.12.0.0.0.0.t.0.0.0.3.73.0
  apparent_energy_delivered: 0.0.0.9.1.1.12.0.0.0.0.t.0.0.0.3.71.0
  apparent_energy_received: 0.0.0.9.19.1.12.0.0.0.0.t.0.0.0.3.71.0
  apparent_energy_total: 0.0.0.9.20.1.12.0.0.0.0.t.0.0.0.3.71.0
