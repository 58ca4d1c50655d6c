# This mixes two editions. It has reading types of 18 parts, and codes to connect and disconnect that go with
# them. Its other controls, its results and its events are those of `default`, which has types of 11 parts.
version: 1
extends: default

controls:
  connect: [3.31.0.18, 3.31.0.18.x]
  disconnect: [3.31.0.23, 3.31.0.23.x]

# t is 0 for the total, and 1 for the first tier.
registers:
  energy_delivered: 0.0.0.1.1.1.12.0.0.0.0.t.0.0.0.3.72.0
  energy_received: 0.0.0.1.19.1.12.0.0.0.0.t.0.0.0.3.72.0
  energy_net: 0.0.0.1.4.1.12.0.0.0.0.t.0.0.0.3.72.0
  energy_total: 0.0.0.1.20.1.12.0.0.0.0.t.0.0.0.3.72.0
  reactive_energy_delivered: 0.0.0.1.1.1.12.0.0.0.0.t.0.0.0.3.73.0
  reactive_energy_received: 0.0.0.1.19.1.12.0.0.0.0.t.0.0.0.3.73.0
  reactive_energy_net: 0.0.0.1.4.1.12.0.0.0.0.t.0.0.0.3.73.0
  reactive_energy_total: 0.0.0.1.20.1.12.0.0.0.0.t.0.0.0.3.73.0
  reactive_energy_q1: 0.0.0.1.15.1.12.0.0.0.0.t.0.0.0.3.73.0
  reactive_energy_q2: 0.0.0.1.16.1.12.0.0.0.0.t.0.0.0.3.73.0
  reactive_energy_q3: 0.0.0.1.17.1.12.0.0.0.0.t.0.0.0.3.73.0
  reactive_energy_q4: 0.0.0.1.18.1.12.0.0.0.0.t.0.0.0.3.73.0
  apparent_energy_delivered: 0.0.0.1.1.1.12.0.0.0.0.t.0.0.0.3.71.0
  apparent_energy_received: 0.0.0.1.19.1.12.0.0.0.0.t.0.0.0.3.71.0
  apparent_energy_total: 0.0.0.1.20.1.12.0.0.0.0.t.0.0.0.3.71.0
  max_demand_delivered: 0.8.0.6.1.1.8.0.0.0.0.t.0.0.0.3.38.0
  max_demand_received: 0.8.0.6.19.1.8.0.0.0.0.t.0.0.0.3.38.0
  max_reactive_demand_delivered: 0.8.0.6.1.1.8.0.0.0.0.t.0.0.0.3.63.0
  max_apparent_demand_delivered: 0.8.0.6.1.1.8.0.0.0.0.t.0.0.0.3.61.0
  max_apparent_demand_total: 0.8.0.6.20.1.8.0.0.0.0.t.0.0.0.3.61.0
  cumulative_demand_delivered: 0.8.0.3.1.1.8.0.0.0.0.t.0.0.0.3.38.0
  cumulative_demand_received: 0.8.0.3.19.1.8.0.0.0.0.t.0.0.0.3.38.0
  cumulative_reactive_demand_delivered: 0.8.0.3.1.1.8.0.0.0.0.t.0.0.0.3.63.0
  cumulative_apparent_demand_delivered: 0.8.0.3.1.1.8.0.0.0.0.t.0.0.0.3.61.0
  cumulative_apparent_demand_total: 0.8.0.3.20.1.8.0.0.0.0.t.0.0.0.3.61.0
  continuous_demand_delivered: 0.8.0.2.1.1.8.0.0.0.0.t.0.0.0.3.38.0
  continuous_demand_received: 0.8.0.2.19.1.8.0.0.0.0.t.0.0.0.3.38.0
  continuous_reactive_demand_delivered: 0.8.0.2.1.1.8.0.0.0.0.t.0.0.0.3.63.0
  continuous_apparent_demand_delivered: 0.8.0.2.1.1.8.0.0.0.0.t.0.0.0.3.61.0
  continuous_apparent_demand_total: 0.8.0.2.20.1.8.0.0.0.0.t.0.0.0.3.61.0
  coincident_demand_delivered: 0.0.0.6.1.1.8.0.0.0.0.t.0.0.0.3.38.0
  coincident_demand_received: 0.0.0.6.19.1.8.0.0.0.0.t.0.0.0.3.38.0
  coincident_reactive_demand_delivered: 0.0.0.6.1.1.8.0.0.0.0.t.0.0.0.3.63.0
  coincident_apparent_demand_delivered: 0.0.0.6.1.1.8.0.0.0.0.t.0.0.0.3.61.0
  coincident_apparent_demand_total: 0.0.0.6.20.1.8.0.0.0.0.t.0.0.0.3.61.0

# p is the interval's length, from `periods`.
intervals:
  energy_delivered: 0.0.p.4.1.1.12.0.0.0.0.0.0.0.0.3.72.0
  energy_received: 0.0.p.4.19.1.12.0.0.0.0.0.0.0.0.3.72.0
  energy_net: 0.0.p.4.4.1.12.0.0.0.0.0.0.0.0.3.72.0
  energy_total: 0.0.p.4.20.1.12.0.0.0.0.0.0.0.0.3.72.0
  reactive_energy_delivered: 0.0.p.4.1.1.12.0.0.0.0.0.0.0.0.3.73.0
  reactive_energy_received: 0.0.p.4.19.1.12.0.0.0.0.0.0.0.0.3.73.0
  reactive_energy_net: 0.0.p.4.4.1.12.0.0.0.0.0.0.0.0.3.73.0
  reactive_energy_total: 0.0.p.4.20.1.12.0.0.0.0.0.0.0.0.3.73.0
  reactive_energy_q1: 0.0.p.4.15.1.12.0.0.0.0.0.0.0.0.3.73.0
  reactive_energy_q2: 0.0.p.4.16.1.12.0.0.0.0.0.0.0.0.3.73.0
  reactive_energy_q3: 0.0.p.4.17.1.12.0.0.0.0.0.0.0.0.3.73.0
  reactive_energy_q4: 0.0.p.4.18.1.12.0.0.0.0.0.0.0.0.3.73.0
  apparent_energy_delivered: 0.0.p.4.1.1.12.0.0.0.0.0.0.0.0.3.71.0
  apparent_energy_received: 0.0.p.4.19.1.12.0.0.0.0.0.0.0.0.3.71.0
  apparent_energy_total: 0.0.p.4.20.1.12.0.0.0.0.0.0.0.0.3.71.0
  voltage: 0.2.p.6.0.1.54.0.0.0.0.0.0.0.0.0.29.0
  voltage_a: 0.2.p.6.0.1.54.0.0.0.0.0.0.0.128.0.29.0
  voltage_b: 0.2.p.6.0.1.54.0.0.0.0.0.0.0.64.0.29.0
  voltage_c: 0.2.p.6.0.1.54.0.0.0.0.0.0.0.32.0.29.0
  current: 0.2.p.6.0.1.4.0.0.0.0.0.0.0.0.0.5.0
  current_a: 0.2.p.6.0.1.4.0.0.0.0.0.0.0.128.0.5.0
  current_b: 0.2.p.6.0.1.4.0.0.0.0.0.0.0.64.0.5.0
  current_c: 0.2.p.6.0.1.4.0.0.0.0.0.0.0.32.0.5.0

metrics:
  voltage_a: 0.0.0.12.0.1.54.0.0.0.0.0.0.0.128.0.29.0
  voltage_b: 0.0.0.12.0.1.54.0.0.0.0.0.0.0.64.0.29.0
  voltage_c: 0.0.0.12.0.1.54.0.0.0.0.0.0.0.32.0.29.0
  line_voltage_ab: 0.0.0.12.0.1.54.0.0.0.0.0.0.0.132.0.29.0
  line_voltage_bc: 0.0.0.12.0.1.54.0.0.0.0.0.0.0.66.0.29.0
  line_voltage_ca: 0.0.0.12.0.1.54.0.0.0.0.0.0.0.40.0.29.0
  current_a: 0.0.0.12.0.1.4.0.0.0.0.0.0.0.128.0.5.0
  current_b: 0.0.0.12.0.1.4.0.0.0.0.0.0.0.64.0.5.0
  current_c: 0.0.0.12.0.1.4.0.0.0.0.0.0.0.32.0.5.0
  power_factor_a: 0.0.0.12.0.1.38.0.0.0.0.0.0.0.128.0.65.0
  power_factor_b: 0.0.0.12.0.1.38.0.0.0.0.0.0.0.64.0.65.0
  power_factor_c: 0.0.0.12.0.1.38.0.0.0.0.0.0.0.32.0.65.0
  average_power_factor: 0.2.0.12.0.1.38.0.0.0.0.0.0.0.0.0.65.0
  frequency: 0.0.0.12.0.1.15.0.0.0.0.0.0.0.0.0.33.0
  tdd_a: 0.11.0.12.0.1.47.0.0.0.0.0.0.0.128.-2.152.0
  tdd_b: 0.11.0.12.0.1.47.0.0.0.0.0.0.0.64.-2.152.0
  tdd_c: 0.11.0.12.0.1.47.0.0.0.0.0.0.0.32.-2.152.0
  current_thd_a: 0.0.0.12.0.1.47.0.0.0.0.0.0.0.128.-2.152.0
  current_thd_b: 0.0.0.12.0.1.47.0.0.0.0.0.0.0.64.-2.152.0
  current_thd_c: 0.0.0.12.0.1.47.0.0.0.0.0.0.0.32.-2.152.0
  voltage_thd_a: 0.0.0.12.0.1.47.0.0.0.0.0.0.0.128.-2.151.0
  voltage_thd_b: 0.0.0.12.0.1.47.0.0.0.0.0.0.0.64.-2.151.0
  voltage_thd_c: 0.0.0.12.0.1.47.0.0.0.0.0.0.0.32.-2.151.0
  distortion_power_factor_a: 0.0.0.12.0.1.64.0.0.0.0.0.0.0.128.0.65.0
  distortion_power_factor_b: 0.0.0.12.0.1.64.0.0.0.0.0.0.0.64.0.65.0
  distortion_power_factor_c: 0.0.0.12.0.1.64.0.0.0.0.0.0.0.32.0.65.0
  temperature: 0.0.0.12.0.1.46.0.0.0.0.0.0.0.0.0.23.0
  voltage_angle_a: 0.0.0.12.0.1.55.0.0.0.0.0.0.0.128.0.9.0
  voltage_angle_b: 0.0.0.12.0.1.55.0.0.0.0.0.0.0.64.0.9.0
  voltage_angle_c: 0.0.0.12.0.1.55.0.0.0.0.0.0.0.32.0.9.0
  current_angle_a: 0.0.0.12.0.1.5.0.0.0.0.0.0.0.128.0.9.0
  current_angle_b: 0.0.0.12.0.1.5.0.0.0.0.0.0.0.64.0.9.0
  current_angle_c: 0.0.0.12.0.1.5.0.0.0.0.0.0.0.32.0.9.0
