# The fleet of `make demo`: four models, both byte orders, and some meters with a calendar of their own.
seed: 1
timezone: America/Chicago
radio: {loss: 10%, latency: 200ms}
endpoints:
  - group: town
    count: 100
    meter: {profile: i210c}
  - group: works
    count: 40
    meter: {profile: kv2c}
  - group: farms
    count: 5
    meter:
      profile: kv2c
      firmware_version: 5
      tables:
        ST6: {fields: {TARIFF_ID: FARM}}
        ST54: {fields: {"TIER_SWITCHES[7].SWITCH_HOUR": 13}}
  - group: hills
    count: 40
    radio: {loss: 40%}
    meter: {profile: sgm3000, byte_order: big}
  - group: cabins  # these have no clock, and so no calendar
    count: 15
    meter: {profile: i210}
