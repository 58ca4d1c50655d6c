name: 4.1 Reading ST1 on every profile
fleet:
  endpoints:
    - meter: {profile: generic}
    - meter: {profile: kv2c}
    - meter: {profile: i210}
    - meter: {profile: i210c}
    - meter: {profile: sgm3000}
steps:
  - send:
      steps:
        - read: ST1
  - expect: SUCCESS
    results:
      - {operation: 0, as_in_meter: true}
