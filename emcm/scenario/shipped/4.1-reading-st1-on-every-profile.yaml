name: 4.1 Reading ST1 on every profile
fleet:
  endpoints:
    - {group: generic, meter: {profile: generic}}
    - {group: kv2c, meter: {profile: kv2c}}
    - {group: i210, meter: {profile: i210}}
    - {group: i210c, meter: {profile: i210c}}
    - {group: sgm3000, meter: {profile: sgm3000}}
steps:
  - send:
      steps:
        - read: ST1
        - {read: ST1, offset: 0, length: 12}
  - expect: SUCCESS
    results:
      - {operation: 0, size: 32, as_in_meter: true}
  - {expect: SUCCESS, to: generic, results: [{operation: 1, text: "EMCMGENERIC "}]}
  - {expect: SUCCESS, to: kv2c, results: [{operation: 1, text: "GE  kV2     "}]}
  - {expect: SUCCESS, to: i210, results: [{operation: 1, text: "GE  I210    "}]}
  - {expect: SUCCESS, to: i210c, results: [{operation: 1, text: "GE  I210+C  "}]}
  - {expect: SUCCESS, to: sgm3000, results: [{operation: 1, text: "GE  SGM3000 "}]}
