version: 1
extends: 2013
bare_control: arm
controls: {arm: 3.31.6.11.x}
results: {arm: 3.31.0.11.r}
events: {flag_manufacturer: 3.0.1.7.x, quality_counts: 3.26.0.0}
tiers: {energy_received: 0.0.0.9.19.1.12.0.0.0.0.t.0.0.0.0.72.0}
