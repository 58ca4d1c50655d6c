# A group for each stage of a campaign, each with an access point of its own.
start: 2027-01-04T00:00:00Z
radio: {uplink_bps: 2000, downlink_bps: 2000, endpoints_per_access_point: 2}
endpoints:
  - {group: downloading, count: 2, meter: {profile: generic}}
  - {group: uploading, count: 2, meter: {profile: kv2c}}
  - {group: scheduled, count: 2, meter: {profile: i210}}
  - {group: retrying, count: 2, meter: {profile: i210c}}
  - {group: attempting, count: 2, meter: {profile: sgm3000}}
  - {group: waves, count: 4, meter: {profile: sgm3000}}
  - {group: halted, count: 1, meter: {profile: i210}}
  - {group: halted, count: 3, meter: {profile: kv2c}}
