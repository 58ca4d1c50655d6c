version: 1

# n is the load profile set.
reads:
  load_profile: 0.0.4.0.0.0.2.n.0.0.0
  power_quality: 12.0.0.0.2.19.0.0.0.0.0

# x is the relay, the season, a count, or 1 for on and 0 for off.
controls:
  connect: [3.31.6.42.x]
  disconnect: [3.31.6.68.x]
  arm: [3.31.6.11.x]
  demand_reset: [3.8.6.61]
  season: [2.36.6.228.x, 3.36.6.228.x]
  price_signal: [3.34.6.201.x]
  ping: [1.23.5.18]
  relay_state: [3.31.6.11]

# x is the relay, the season, a count, or 1 for on and 0 for off.
results:
  connect: 3.31.16.42.x
  connect_failed: 3.31.16.67.x
  disconnect: 3.31.16.68.x
  disconnect_failed: 3.31.16.84.x
  arm: 3.31.16.11.x
  arm_failed: 3.31.16.85.x
  demand_reset: 3.8.16.61
  demand_reset_failed: 3.8.16.85
  season: 2.36.16.228.x
  season_failed: 2.36.16.85.x
  price_signal: 3.34.16.201.x
  price_signal_failed: 3.34.16.85.x
  ping: 1.23.18.244
  ping_failed: 1.23.18.85
  relay_is_closed: 3.31.18.42.x
  relay_is_open: 3.31.18.68.x
  relay_is_armed: 3.31.18.11.x
  relay_state_failed: 3.31.18.85.x
  read_failed: 3.21.16.85

# x is the relay, the season, a count, or 1 for on and 0 for off.
events:
  power_fail: 6.20.1.185
  power_fail_clear: 6.20.9.185
  momentary_outage: 6.26.13.165
  momentary_outages: 6.26.13.166.x
  sag: 6.38.17.223
  swell: 6.38.17.248
  under_frequency: 6.4.17.223
  over_frequency: 6.4.17.248
  imbalance: 6.38.17.98
  relay_open: 3.31.17.68.x
  relay_open_clear: 3.31.17.42.x
  relay_armed: 3.31.17.11.x
  flag_tamper: 3.33.1.257
  flag_tamper_clear: 3.33.9.257
  flag_low_battery: 3.2.1.150
  flag_low_battery_clear: 3.2.9.150
  flag_clock_error: 3.36.1.79
  flag_clock_error_clear: 3.36.9.79
  flag_reverse_rotation: 3.12.1.219
  flag_reverse_rotation_clear: 3.12.9.219
  flag_under_voltage: 6.38.1.150
  flag_under_voltage_clear: 6.38.9.150
  flag_over_voltage: 6.38.1.93
  flag_over_voltage_clear: 6.38.9.93
  flag_other: 3.0.1.79

errors:
  bad_request: 1.0
  unknown_meter: 2.4
  unknown_type: 2.6
  too_many_intervals: 3.3
  no_answer: 4.1
  refused: 5.1

# t is 0 for the total, and 1 for the first tier.
registers:
  energy_delivered: 0.0.1.1.0.12.0.t.0.3.72
  energy_received: 0.0.1.19.0.12.0.t.0.3.72
  energy_net: 0.0.1.4.0.12.0.t.0.3.72
  energy_total: 0.0.1.20.0.12.0.t.0.3.72
  reactive_energy_delivered: 0.0.1.1.0.12.0.t.0.3.73
  reactive_energy_received: 0.0.1.19.0.12.0.t.0.3.73
  reactive_energy_net: 0.0.1.4.0.12.0.t.0.3.73
  reactive_energy_total: 0.0.1.20.0.12.0.t.0.3.73
  reactive_energy_q1: 0.0.1.15.0.12.0.t.0.3.73
  reactive_energy_q2: 0.0.1.16.0.12.0.t.0.3.73
  reactive_energy_q3: 0.0.1.17.0.12.0.t.0.3.73
  reactive_energy_q4: 0.0.1.18.0.12.0.t.0.3.73
  apparent_energy_delivered: 0.0.1.1.0.12.0.t.0.3.71
  apparent_energy_received: 0.0.1.19.0.12.0.t.0.3.71
  apparent_energy_total: 0.0.1.20.0.12.0.t.0.3.71
  max_demand_delivered: 0.8.6.1.0.8.0.t.0.3.38
  max_demand_received: 0.8.6.19.0.8.0.t.0.3.38
  max_reactive_demand_delivered: 0.8.6.1.0.8.0.t.0.3.63
  max_apparent_demand_delivered: 0.8.6.1.0.8.0.t.0.3.61
  max_apparent_demand_total: 0.8.6.20.0.8.0.t.0.3.61
  cumulative_demand_delivered: 0.8.3.1.0.8.0.t.0.3.38
  cumulative_demand_received: 0.8.3.19.0.8.0.t.0.3.38
  cumulative_reactive_demand_delivered: 0.8.3.1.0.8.0.t.0.3.63
  cumulative_apparent_demand_delivered: 0.8.3.1.0.8.0.t.0.3.61
  cumulative_apparent_demand_total: 0.8.3.20.0.8.0.t.0.3.61
  continuous_demand_delivered: 0.8.2.1.0.8.0.t.0.3.38
  continuous_demand_received: 0.8.2.19.0.8.0.t.0.3.38
  continuous_reactive_demand_delivered: 0.8.2.1.0.8.0.t.0.3.63
  continuous_apparent_demand_delivered: 0.8.2.1.0.8.0.t.0.3.61
  continuous_apparent_demand_total: 0.8.2.20.0.8.0.t.0.3.61
  coincident_demand_delivered: 0.0.6.1.0.8.0.t.0.3.38
  coincident_demand_received: 0.0.6.19.0.8.0.t.0.3.38
  coincident_reactive_demand_delivered: 0.0.6.1.0.8.0.t.0.3.63
  coincident_apparent_demand_delivered: 0.0.6.1.0.8.0.t.0.3.61
  coincident_apparent_demand_total: 0.0.6.20.0.8.0.t.0.3.61

# p is the interval's length, from `periods`.
intervals:
  energy_delivered: p.0.4.1.0.12.0.0.0.3.72
  energy_received: p.0.4.19.0.12.0.0.0.3.72
  energy_net: p.0.4.4.0.12.0.0.0.3.72
  energy_total: p.0.4.20.0.12.0.0.0.3.72
  reactive_energy_delivered: p.0.4.1.0.12.0.0.0.3.73
  reactive_energy_received: p.0.4.19.0.12.0.0.0.3.73
  reactive_energy_net: p.0.4.4.0.12.0.0.0.3.73
  reactive_energy_total: p.0.4.20.0.12.0.0.0.3.73
  reactive_energy_q1: p.0.4.15.0.12.0.0.0.3.73
  reactive_energy_q2: p.0.4.16.0.12.0.0.0.3.73
  reactive_energy_q3: p.0.4.17.0.12.0.0.0.3.73
  reactive_energy_q4: p.0.4.18.0.12.0.0.0.3.73
  apparent_energy_delivered: p.0.4.1.0.12.0.0.0.3.71
  apparent_energy_received: p.0.4.19.0.12.0.0.0.3.71
  apparent_energy_total: p.0.4.20.0.12.0.0.0.3.71
  voltage: p.2.6.0.0.54.0.0.0.0.29
  voltage_a: p.2.6.0.0.54.0.0.128.0.29
  voltage_b: p.2.6.0.0.54.0.0.64.0.29
  voltage_c: p.2.6.0.0.54.0.0.32.0.29
  current: p.2.6.0.0.4.0.0.0.0.5
  current_a: p.2.6.0.0.4.0.0.128.0.5
  current_b: p.2.6.0.0.4.0.0.64.0.5
  current_c: p.2.6.0.0.4.0.0.32.0.5

metrics:
  voltage_a: 0.0.12.0.0.54.0.0.128.0.29
  voltage_b: 0.0.12.0.0.54.0.0.64.0.29
  voltage_c: 0.0.12.0.0.54.0.0.32.0.29
  line_voltage_ab: 0.0.12.0.0.54.0.0.132.0.29
  line_voltage_bc: 0.0.12.0.0.54.0.0.66.0.29
  line_voltage_ca: 0.0.12.0.0.54.0.0.40.0.29
  current_a: 0.0.12.0.0.4.0.0.128.0.5
  current_b: 0.0.12.0.0.4.0.0.64.0.5
  current_c: 0.0.12.0.0.4.0.0.32.0.5
  power_factor_a: 0.0.12.0.0.38.0.0.128.0.65
  power_factor_b: 0.0.12.0.0.38.0.0.64.0.65
  power_factor_c: 0.0.12.0.0.38.0.0.32.0.65
  average_power_factor: 0.2.12.0.0.38.0.0.0.0.65
  frequency: 0.0.12.0.0.15.0.0.0.0.33
  tdd_a: 0.11.12.0.0.47.0.0.128.-2.152
  tdd_b: 0.11.12.0.0.47.0.0.64.-2.152
  tdd_c: 0.11.12.0.0.47.0.0.32.-2.152
  current_thd_a: 0.0.12.0.0.47.0.0.128.-2.152
  current_thd_b: 0.0.12.0.0.47.0.0.64.-2.152
  current_thd_c: 0.0.12.0.0.47.0.0.32.-2.152
  voltage_thd_a: 0.0.12.0.0.47.0.0.128.-2.151
  voltage_thd_b: 0.0.12.0.0.47.0.0.64.-2.151
  voltage_thd_c: 0.0.12.0.0.47.0.0.32.-2.151
  distortion_power_factor_a: 0.0.12.0.0.64.0.0.128.0.65
  distortion_power_factor_b: 0.0.12.0.0.64.0.0.64.0.65
  distortion_power_factor_c: 0.0.12.0.0.64.0.0.32.0.65
  temperature: 0.0.12.0.0.46.0.0.0.0.23
  voltage_angle_a: 0.0.12.0.0.55.0.0.128.0.9
  voltage_angle_b: 0.0.12.0.0.55.0.0.64.0.9
  voltage_angle_c: 0.0.12.0.0.55.0.0.32.0.9
  current_angle_a: 0.0.12.0.0.5.0.0.128.0.9
  current_angle_b: 0.0.12.0.0.5.0.0.64.0.9
  current_angle_c: 0.0.12.0.0.5.0.0.32.0.9

periods:
  60s: 3
  300s: 6
  600s: 1
  900s: 2
  1200s: 31
  1800s: 5
  3600s: 7
  86400s: 4
