# The fleet of rollout.sql, in which a rollout of target.yaml waits at the gate after its first wave.
endpoints:
  - {group: town, count: 3, meter: {profile: kv2c}}
  - group: hills
    radio: {loss: 20%}
    meter: {profile: kv2c, firmware_version: 5, tables: {ST6: {fields: {TARIFF_ID: OLD}}}}
  - {group: homes, meter: {profile: i210}}
