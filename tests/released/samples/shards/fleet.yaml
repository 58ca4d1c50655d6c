# Each shard has one endpoint of each group. The state may be opened many years after it was made.
transfer_timeout: 36500d
keep_campaigns: 36500d
radio: {endpoints_per_access_point: 1, time_delay: 0s}
endpoints:
  - {group: scheduled, count: 2, meter: {profile: kv2c}}
  - {group: downloading, count: 2, meter: {profile: generic}}
