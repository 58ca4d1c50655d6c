# The codes of IEC 61968-9 that the head-end takes and sends, with reading types of 11 parts.
# A letter in a code stands for a number. `none` takes a code away.
version: 1

# What the control 3.31.6.11 does with no relay's number: relay_state reads the relays, and arm arms relay 0.
bare_control: relay_state

# Reading types that choose the kind of read. n is the load profile set.
reads:
  load_profile: 0.0.4.0.0.0.2.n.0.0.0
  power_quality: 12.0.0.0.2.19.0.0.0.0.0

# x is the relay, the season, or 1 for on and 0 for off.
controls:
  connect: 3.31.6.42.x
  disconnect: 3.31.6.68.x
  arm: 3.31.6.11.x
  demand_reset: 3.8.6.61
  season: [2.36.6.228.x, 3.36.6.228.x]
  price_signal: 3.34.6.201.x
  ping: 1.23.5.18
  relay_state: 3.31.6.11

# The events that tell how a request ended. x is the request's.
# An unknown result is that of a command that may have run.
results:
  connect: 3.31.16.42.x
  connect_failed: 3.31.16.67.x
  connect_unknown: 3.31.16.0.x
  disconnect: 3.31.16.68.x
  disconnect_failed: 3.31.16.84.x
  disconnect_unknown: 3.31.16.0.x
  arm: 3.31.16.11.x
  arm_failed: 3.31.16.85.x
  arm_unknown: 3.31.16.0.x
  demand_reset: 3.8.16.61
  demand_reset_failed: 3.8.16.85
  demand_reset_unknown: 3.8.16.0
  season: 2.36.16.228.x
  season_failed: 2.36.16.85.x
  season_unknown: 2.36.16.0.x
  price_signal: 3.34.16.201.x
  price_signal_failed: 3.34.16.85.x
  price_signal_unknown: 3.34.16.0.x
  ping: 1.23.18.244
  ping_failed: 1.23.18.85
  relay_is_closed: 3.31.18.42.x
  relay_is_open: 3.31.18.68.x
  relay_is_armed: 3.31.18.11.x
  relay_state_failed: 3.31.18.85.x
  read_failed: 3.21.16.85

# Published without asking, by the names that `fleetctl events` shows. What has no code is not published.
# x is the relay, the count, or a flag's bit.
events:
  power_fail: 6.20.1.185
  power_fail_clear: 6.20.9.185
  power_restored: 6.26.9.216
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
  relay_armed_clear: 3.31.9.11.x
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
  # The other flags of ST3, numbered by their bits.
  flag_unprogrammed: 3.0.1.79.0
  flag_unprogrammed_clear: 3.0.9.79.0
  flag_configuration_error: 3.0.1.79.1
  flag_configuration_error_clear: 3.0.9.79.1
  flag_self_check_error: 3.0.1.79.2
  flag_self_check_error_clear: 3.0.9.79.2
  flag_ram_failure: 3.0.1.79.3
  flag_ram_failure_clear: 3.0.9.79.3
  flag_rom_failure: 3.0.1.79.4
  flag_rom_failure_clear: 3.0.9.79.4
  flag_memory_failure: 3.0.1.79.5
  flag_memory_failure_clear: 3.0.9.79.5
  flag_measurement_error: 3.0.1.79.7
  flag_measurement_error_clear: 3.0.9.79.7
  flag_low_potential: 3.0.1.79.9
  flag_low_potential_clear: 3.0.9.79.9
  flag_demand_overload: 3.0.1.79.10
  flag_demand_overload_clear: 3.0.9.79.10
  flag_power_failure: 3.0.1.79.11
  flag_power_failure_clear: 3.0.9.79.11
  # The flags of vendors' tables, numbered from 100.
  flag_cross_phase: 3.0.1.79.100
  flag_cross_phase_clear: 3.0.9.79.100
  flag_voltage_imbalance: 3.0.1.79.101
  flag_voltage_imbalance_clear: 3.0.9.79.101
  flag_inactive_current: 3.0.1.79.102
  flag_inactive_current_clear: 3.0.9.79.102
  flag_phase_angle: 3.0.1.79.103
  flag_phase_angle_clear: 3.0.9.79.103
  flag_distortion: 3.0.1.79.104
  flag_distortion_clear: 3.0.9.79.104
  flag_high_neutral_current: 3.0.1.79.105
  flag_high_neutral_current_clear: 3.0.9.79.105
  flag_switch_board_error: 3.0.1.79.106
  flag_switch_board_error_clear: 3.0.9.79.106
  flag_state_inconsistent: 3.0.1.79.107
  flag_state_inconsistent_clear: 3.0.9.79.107
  flag_failed_to_close: 3.0.1.79.108
  flag_failed_to_close_clear: 3.0.9.79.108
  flag_alternate_source: 3.0.1.79.109
  flag_alternate_source_clear: 3.0.9.79.109
  flag_bypassed: 3.0.1.79.110
  flag_bypassed_clear: 3.0.9.79.110
  flag_failed_to_open: 3.0.1.79.111
  flag_failed_to_open_clear: 3.0.9.79.111
  flag_negative_credit: 3.0.1.79.112
  flag_negative_credit_clear: 3.0.9.79.112
  flag_arm_timer_expired: 3.0.1.79.113
  flag_arm_timer_expired_clear: 3.0.9.79.113
  flag_lockout: 3.0.1.79.114
  flag_lockout_clear: 3.0.9.79.114
  flag_conservation_period: 3.0.1.79.115
  flag_conservation_period_clear: 3.0.9.79.115
  flag_demand_limiting: 3.0.1.79.116
  flag_demand_limiting_clear: 3.0.9.79.116
  flag_prepayment: 3.0.1.79.117
  flag_prepayment_clear: 3.0.9.79.117
  flag_disconnected_by_conservation: 3.0.1.79.118
  flag_disconnected_by_conservation_clear: 3.0.9.79.118
  flag_disconnected_by_demand_limiting: 3.0.1.79.119
  flag_disconnected_by_demand_limiting_clear: 3.0.9.79.119
  flag_disconnected_by_prepayment: 3.0.1.79.120
  flag_disconnected_by_prepayment_clear: 3.0.9.79.120
  flag_operation_error: 3.0.1.79.121
  flag_operation_error_clear: 3.0.9.79.121
  flag_phase_error: 3.0.1.79.122
  flag_phase_error_clear: 3.0.9.79.122
  flag_command_rejected: 3.0.1.79.123
  flag_command_rejected_clear: 3.0.9.79.123
  flag_armed: 3.0.1.79.124
  flag_armed_clear: 3.0.9.79.124
  flag_arm_timeout: 3.0.1.79.125
  flag_arm_timeout_clear: 3.0.9.79.125
  flag_clock_alert: 3.0.1.79.126
  flag_clock_alert_clear: 3.0.9.79.126
  flag_overdraft: 3.0.1.79.127
  flag_overdraft_clear: 3.0.9.79.127
  flag_override: 3.0.1.79.128
  flag_override_clear: 3.0.9.79.128
  flag_safety_alert: 3.0.1.79.129
  flag_safety_alert_clear: 3.0.9.79.129
  flag_esc: 3.0.1.79.130
  flag_esc_clear: 3.0.9.79.130
  flag_under_frequency_shedding: 3.0.1.79.131
  flag_under_frequency_shedding_clear: 3.0.9.79.131
  flag_sc: 3.0.1.79.132
  flag_sc_clear: 3.0.9.79.132
  flag_pu: 3.0.1.79.133
  flag_pu_clear: 3.0.9.79.133
  flag_auto_disconnect_after_connect: 3.0.1.79.134
  flag_auto_disconnect_after_connect_clear: 3.0.9.79.134
  flag_auto_disconnect_reason_0: 3.0.1.79.135
  flag_auto_disconnect_reason_0_clear: 3.0.9.79.135
  flag_auto_disconnect_reason_1: 3.0.1.79.136
  flag_auto_disconnect_reason_1_clear: 3.0.9.79.136
  flag_auto_disconnect_reason_2: 3.0.1.79.137
  flag_auto_disconnect_reason_2_clear: 3.0.9.79.137
  flag_auto_disconnect_mode_0: 3.0.1.79.138
  flag_auto_disconnect_mode_0_clear: 3.0.9.79.138
  flag_auto_disconnect_mode_1: 3.0.1.79.139
  flag_auto_disconnect_mode_1_clear: 3.0.9.79.139
  flag_auto_disconnect_mode_2: 3.0.1.79.140
  flag_auto_disconnect_mode_2_clear: 3.0.9.79.140
  flag_auto_disconnect_mode_3: 3.0.1.79.141
  flag_auto_disconnect_mode_3_clear: 3.0.9.79.141
  flag_auto_disconnect_mode_4: 3.0.1.79.142
  flag_auto_disconnect_mode_4_clear: 3.0.9.79.142
  # The flags that have no name, such as flag_manufacturer_7.
  flag_standard: 3.0.1.79.0.x
  flag_standard_clear: 3.0.9.79.0.x
  flag_manufacturer: 3.0.1.79.1.x
  flag_manufacturer_clear: 3.0.9.79.1.x
  flag_extra: 3.0.1.79.2.x
  flag_extra_clear: 3.0.9.79.2.x
  # Any flag that has no code above.
  flag_other: 3.0.1.79

errors:
  bad_request: 1.0
  unknown_meter: 2.4
  unknown_type: 2.6
  too_many_intervals: 3.3
  no_answer: 4.1
  refused: 5.1

periods: {1m: 3, 5m: 6, 10m: 1, 15m: 2, 20m: 31, 30m: 5, 1h: 7, 24h: 4}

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
