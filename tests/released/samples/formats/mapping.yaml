version: 1
extends: 2011
reads: {power_quality: 12.0.0.0.2.19.0.0.0.0.1}
controls: {demand_reset: [3.8.0.214, 3.8.6.61]}
results: {demand_reset: 3.8.0.215}
events: {power_fail: 3.26.0.85, flag_other: none}
errors: {unknown_meter: 2.10}
registers: {energy_received: 0.0.1.19.0.12.0.t.0.3.99}
intervals: {energy_received: p.0.4.19.0.12.0.0.0.3.99}
metrics: {voltage_a: 0.0.12.0.0.54.0.0.128.0.99}
periods: {15m: 7}
