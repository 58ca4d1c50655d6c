# The same fleet, with a downlink so slow that it can be stopped in the middle of a transfer.
transfer_timeout: 36500d
keep_campaigns: 36500d
radio: {endpoints_per_access_point: 1, time_delay: 0s, downlink_bps: 1000}
endpoints:
  - {group: scheduled, count: 2, meter: {profile: kv2c}}
  - {group: downloading, count: 2, meter: {profile: generic}}
