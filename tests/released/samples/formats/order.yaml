# Every key of a data order.
version: 1
name: billing
spread: 1m
billing: 12h
billing_at: 02:30
billing_filter: [energy_delivered]
use_self_read: true
demand_reset: monthly
demand_reset_day: 3
fast_billing: 30m
fast_billing_filter: [energy_delivered]
load_profile: [30m, off]
power_quality: 1h
power_quality_filter: [frequency]
events: 30m
event_records: 3
flags: 1h
